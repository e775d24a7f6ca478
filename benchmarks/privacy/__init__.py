"""Attacks on what a site sends, and what the noise costs."""
