"""What the hub and its sites agree on: names, kits, certificates and frames."""
