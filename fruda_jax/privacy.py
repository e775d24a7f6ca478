"""The one figure that every part which sends something must respect."""

FEWEST_SHARED = 10  # samples behind a shared statistic. No guarantee: see docs/privacy.md
