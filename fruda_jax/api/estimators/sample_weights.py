"""Sample weights, as copies of the rows. Every later step heeds those, and they share a fold."""

from typing import Any

import numpy as np
from sklearn.utils.validation import _check_sample_weight

from fruda_jax.runtime.errors import UserError

MOST_COPIES, AMPLE_ROWS = 4, 4096  # the rows may grow so many times over, or to so many


def checked(weights: Any, count: int) -> np.ndarray | None:
    if weights is None:
        return None
    return np.asarray(_check_sample_weight(weights, np.empty((count, 1)), ensure_non_negative=True))


def repeated_rows(weights: np.ndarray) -> np.ndarray:
    """Exact for small whole weights. Others are scaled, and rounded up and down in turn."""
    if not weights.any():
        raise UserError("sample_weight is zero for every sample of the source. Give some a weight.")
    most = max(MOST_COPIES * len(weights), AMPLE_ROWS)
    if (weights % 1).any() or weights.sum() > most:
        weights = weights * min(1 / weights[weights > 0].min(), most / weights.sum())
    order = np.argsort(weights, kind="stable")  # so that rows of one weight get their sum
    ends = np.floor(np.cumsum(weights[order]) + 0.5).astype(int)
    return np.sort(np.repeat(order, np.diff(ends, prepend=0)))
