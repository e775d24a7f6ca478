"""`share` and `adapt`: sites that exchange packets as files, with no network."""
