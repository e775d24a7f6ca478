"""How good the models and their estimates are, beside the peers."""
