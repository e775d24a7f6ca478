"""Turns files and arrays into raw samples of the source's kind and shape."""
