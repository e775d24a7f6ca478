"""`fruda doctor`: gives a name to what is wrong with an installation, a GPU or a cluster."""
