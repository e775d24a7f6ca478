"""What the default adds to DILS: pseudo-labels, which are learnt on augmented samples."""
