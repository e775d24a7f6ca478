"""Brings columns to one scale: linear up to their usual size, logarithmic beyond, standardised."""

from typing import Any

import numpy as np

FEWEST_USED = 10  # non-zero values. A column with fewer takes the others' scales
SPARSE_FLOOR = 0.5  # of a sparse column's usual non-zero value: the least that its spread counts as
TAIL = 4.0  # spreads from the centre, beyond which values are drawn in


def standardised(x: Any, scales: Any, xp: Any = np) -> Any:
    """`xp` is NumPy, or JAX's."""
    unit, centre, weight = scales
    return TAIL * xp.arcsinh((xp.arcsinh(x / unit) - centre) * weight / TAIL)


def scales_of(x: Any, xp: Any = np) -> Any:
    """(3, width): each column's usual size, and its centre and weight after the logarithm."""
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
