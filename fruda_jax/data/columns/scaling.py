"""Brings columns to one scale by an arcsinh transform, followed by standardisation.

The transform is linear up to a column's typical magnitude, and logarithmic beyond it.
"""

from typing import Any

import numpy as np

# The fewest non-zero values with which a column gets its own scale. A column with fewer takes a
# scale pooled over all columns.
FEWEST_USED = 10
# The floor on a sparse column's standard deviation, as a share of its typical non-zero value.
SPARSE_FLOOR = 0.5
TAIL = 4.0  # standard deviations from the centre, beyond which values are compressed


def standardised(x: Any, scales: Any, xp: Any = np) -> Any:
    """Transforms and standardises `x` by the `scales` from `scales_of`. `xp` is NumPy or JAX's."""
    unit, centre, weight = scales
    return TAIL * xp.arcsinh((xp.arcsinh(x / unit) - centre) * weight / TAIL)


def scales_of(x: Any, xp: Any = np) -> Any:
    """Each column's scales for `standardised`, of shape (3, width).

    The rows are the typical magnitude, and then the centre and the weight after the arcsinh. The
    weight is one over the standard deviation, or 0 for a constant column.
    """
    used = (x != 0).sum(axis=0)
    logs = xp.log(xp.where(x != 0, xp.abs(x), 1)).sum(axis=0)
    own = used >= min(FEWEST_USED, len(x))
    unit = xp.exp(xp.where(own, logs / used.clip(1), logs.sum() / used.sum().clip(1)))
    tamed = xp.arcsinh(x / unit)
    usual = xp.where(own, xp.abs(tamed).sum(axis=0) / used.clip(1), xp.arcsinh(1.0))
    floor = xp.where(own & (2 * used > len(x)), 1e-7, SPARSE_FLOOR * usual)
    spread = xp.maximum(own * tamed.std(axis=0), floor)
    varies = x.max(axis=0) > x.min(axis=0)
    return xp.stack([unit, own * tamed.mean(axis=0), varies / spread])
