"""Finds a domain's files, works out what they hold, and reads them as raw samples."""
