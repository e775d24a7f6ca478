"""Tables from files and frames: the source's schema, and how rows become samples."""
