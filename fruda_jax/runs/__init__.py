"""What a run stores, and what is made from it."""
