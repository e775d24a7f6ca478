"""Tables from files and frames: the source's schema, and how any table's rows then become samples."""
