"""Readers of published data sets, one to a module."""
