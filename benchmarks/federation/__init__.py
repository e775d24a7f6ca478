"""Benchmarks of hubs and jobs on simulated machines, with killed processes and delayed links."""
