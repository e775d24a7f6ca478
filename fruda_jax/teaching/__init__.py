"""Asks a site for a few labels, and improves its model with them. No other node takes part."""
