"""What the default method adds to DILS: pseudo-labels, which are learnt on augmented samples."""
