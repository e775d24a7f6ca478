"""Fitting a model to labels or pseudo-labels: an encoder by SGD, and a last layer by L-BFGS."""
