"""Attacks on what a site sends, and the accuracy that the privacy noise costs."""
