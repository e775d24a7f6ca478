"""Benchmarks of the accuracy of the models and their estimates, compared with other methods."""
