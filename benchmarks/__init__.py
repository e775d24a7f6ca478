"""Measurements that are too long for the tests. Each runs as `python -m benchmarks.AREA.NAME`."""
