"""A site's life around the protocol: a whole run, its completion, updates, and drift."""
