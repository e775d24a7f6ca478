"""Everything that crosses nodes."""
