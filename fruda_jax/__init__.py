"""Domain adaptation across sites that cannot share data."""

__version__ = "0.1.0"
