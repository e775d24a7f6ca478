"""Fitting a model to labels, true or guessed: an encoder by SGD, and a last layer by L-BFGS."""
