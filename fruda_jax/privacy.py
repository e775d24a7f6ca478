"""The one figure that every part which sends something must respect."""

FEWEST_SHARED = 10  # no statistic of fewer samples leaves a node
