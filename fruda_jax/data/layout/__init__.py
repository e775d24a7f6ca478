"""Finds a domain's files, and the class and the split that their names or lists give them."""
