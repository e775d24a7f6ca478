"""Keeps a few odd values and rows from deciding a site's means and spreads.

A value is odd if it lies further from the site's own median than any class of the collaborator's
could. So a rare class is not odd, and neither is a site that has moved as a whole.
"""

import numpy as np

from fruda_jax.algorithms.alignment.profile import Profile

FAR_VALUE = 4.0  # of a class's spread, beyond the range of the classes' means
FAR_ROW = 3.0  # times a usual row's distance from the median
# Odd values count where they add this much to the variance. Below it they are a usual tail.
ADDED_VARIANCE = 0.5
MOST_ODD_VALUES = 0.1  # of a row. With more, the whole row is odd
QUARTILES_APART = 1.35  # in a Gaussian's spreads


def reach(source: Profile) -> np.ndarray:
    """In each column, how far a usual value may lie from a site's centre, whatever its classes."""
    prior, means, variances = (np.asarray(part) for part in source[:3])
    least = np.mean(source.moments(source.prior)[1])
    spread = np.sqrt(np.maximum(variances[prior > 0].max(axis=0), least))
    return np.ptp(means[prior > 0], axis=0) + FAR_VALUE * spread


def without_outliers(source: Profile, features: np.ndarray) -> np.ndarray:
    """The features, with the median for each odd value, and the next usual row for each odd row."""
    centre, variance = map(np.asarray, source.moments(source.prior))
    low, median, high = np.quantile(features, [0.25, 0.5, 0.75], axis=0).astype(features.dtype)
    offsets, usual = features - median, np.maximum(variance, variance.mean() + 1e-12)

    stretch = np.maximum(1, (high - low) / QUARTILES_APART / np.sqrt(usual))
    is_odd = np.abs(offsets) > stretch * reach(source)
    # A column that is mostly one value, as a word's count is, holds nothing but its tail.
    is_dense = (features == median).mean(axis=0) < 0.25
    is_odd &= is_dense & ((is_odd * np.square(offsets)).mean(axis=0) > ADDED_VARIANCE * usual)

    distances = np.linalg.norm(offsets * ~is_odd, axis=1)
    classes = np.linalg.norm(source.means - centre, axis=1)[np.asarray(source.prior) > 0]
    is_usual = distances <= FAR_ROW * max(np.median(distances), variance.sum() ** 0.5) + max(
        classes
    )
    is_usual &= is_odd.sum(axis=1) <= max(2, MOST_ODD_VALUES * len(centre))
    if is_usual.all() and not is_odd.any():
        return features
    kept = np.flatnonzero(is_usual) if is_usual.mean() > 0.5 else np.arange(len(features))
    rows = kept[np.searchsorted(kept, np.arange(len(features))) % len(kept)]
    return np.where(is_odd, median, features)[rows]
