"""Keeps a few outlying values and rows from deciding a site's means and standard deviations.

A value is odd (an outlier) if it lies further from the site's own median than any class of the
collaborator's could. So a rare class is not odd, and neither is a site that has moved as a whole.
"""

import numpy as np

from fruda_jax.algorithms.alignment.profile import Profile

# An odd value lies this many within-class standard deviations beyond the range of the class means.
FAR_VALUE = 4.0
FAR_ROW = 3.0  # an odd row lies this many times a usual row's distance from the median
# Odd values are replaced only if they add this share to a column's variance. Less is a usual tail.
ADDED_VARIANCE = 0.5
MOST_ODD_VALUES = 0.1  # the share of odd values beyond which a whole row is odd
QUARTILES_APART = 1.35  # a Gaussian's interquartile range, in standard deviations


def reach(source: Profile) -> np.ndarray:
    """Returns how far a column's usual values may lie from a site's centre, under any prior."""
    prior, means, variances = (np.asarray(part) for part in source[:3])
    least = np.mean(source.moments(source.prior)[1])
    spread = np.sqrt(np.maximum(variances[prior > 0].max(axis=0), least))
    return np.ptp(means[prior > 0], axis=0) + FAR_VALUE * spread


def without_outliers(source: Profile, features: np.ndarray) -> np.ndarray:
    """Replaces each odd value by its column's median, and each odd row by the next usual row."""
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
