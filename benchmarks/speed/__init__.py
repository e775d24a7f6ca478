"""Time and memory, compared with other libraries. `python -m benchmarks.speed` times the steps."""
