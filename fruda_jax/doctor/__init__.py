"""`fruda doctor`: diagnoses what is wrong with an installation, a GPU or a cluster."""
