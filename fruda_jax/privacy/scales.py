"""Estimates the `Columns` encoder's scales under noise, for columns with no known bounds.

Each release is of rows that the earlier releases have brought near the scale of 1, so it narrows
the search. Where noise drowns the differences between columns, they share one scale.
"""

from collections.abc import Sequence

import numpy as np

from fruda_jax.data.columns.scaling import SPARSE_FLOOR
from fruda_jax.privacy.budget import Budget
from fruda_jax.privacy.histograms import CODES, Histogram
from fruda_jax.privacy.moments import affordable, shrunk

UNIT, CENTRE, SPREAD = 0.025, 0.045, 0.015  # the largest shares of the budget, for each round
# A column's range is not public. Each round narrows it, and spends privacy.
UNIT_ROUNDS, ZOOM_ROUNDS = 3, 3
FIRST_REACH = 10.0  # the first step's bound in the search for a unit, as a natural logarithm
# Standard deviations after the arcsinh transform: the least that a coded column gets, and that
# below which a column may be taken as constant.
NARROWEST_CODED, CONSTANT = 0.15, 0.003
USUAL = float(np.arcsinh(1.0))  # a value of the usual size, after the arcsinh transform


def noisy_scales(
    budget: Budget,
    rows: np.ndarray,
    count: float,
    counted: Sequence[Histogram] | None,
    blocks: int = 1,
) -> np.ndarray:
    """Each column's noisy unit, centre and weight: (3, width), as `Columns` holds them.

    Without the histograms in `counted`, the rows are taken to have no missing values or zeros. The
    columns form `blocks` equal blocks, and share a scale only within a block.
    """
    scales, width = np.ones((3, rows.shape[1])), rows.shape[1]
    is_open = np.array([not t.is_coded for t in counted]) if counted else np.ones(width, bool)
    for at in np.flatnonzero(~is_open).tolist():
        assert counted
        scales[:, at] = _of_codes(counted[at].codes)
    if is_open.any():
        shares = [(t.nonzero, 1 - t.gaps) for t in counted] if counted else [(1.0, 1.0)] * width
        nonzero, known = np.array(shares)[is_open].T
        values = rows[:, is_open].astype(float)
        unit = _units(budget, values, count, nonzero, blocks)
        scales[:, is_open] = (
            unit,
            *_zoomed(budget, np.arcsinh(values / unit), count, nonzero, known, blocks),
        )
    return scales.astype(np.float32)


def _of_codes(shares: np.ndarray) -> tuple[float, float, float]:
    shares = (shares + 1e-9) / (shares + 1e-9).sum()
    unit = (
        np.exp(shares[1:] @ np.log(np.abs(CODES[1:])) / shares[1:].sum())
        if shares[0] < 0.999
        else 1.0
    )
    tamed = np.arcsinh(CODES / unit)
    centre = shares @ tamed
    # A flag that is nearly always 1 is no narrower than its complement.
    is_sparse = shares[0] >= 0.5 or shares[np.isin(CODES, (0, 1))].sum() > 0.999
    floor = SPARSE_FLOOR * USUAL if is_sparse else NARROWEST_CODED
    return unit, centre, 1 / max(np.sqrt(shares @ np.square(tamed - centre)), floor)


def _units(
    budget: Budget, values: np.ndarray, count: float, nonzero: np.ndarray, blocks: int
) -> np.ndarray:
    """Each column's usual non-zero magnitude, by noisy Huber steps on the logarithms."""
    logs = np.log(np.abs(np.where(values == 0, np.nan, values)))
    usual, reach = np.zeros(len(nonzero)), np.full(len(nonzero), FIRST_REACH)
    bound = max(1.0, nonzero.sum()) ** 0.5
    for _ in range(UNIT_ROUNDS):
        pulls = np.nan_to_num((logs - usual) / reach).clip(-1, 1)
        share = affordable(budget, bound / (count * nonzero.mean()), UNIT, 0.05)
        found = budget.sums("sizes of the columns", share, pulls, bound).over(count * nonzero)
        step = _pooled(blocks, *found).clip(-1, 1)
        usual += reach * step
        reach = np.where(
            np.abs(step) > 0.8, 2 * reach, 1.5 + reach * np.minimum(2 * found.error, 0.3)
        )
    return np.exp(usual.clip(-60, 60))


def _zoomed(
    budget: Budget,
    tamed: np.ndarray,
    count: float,
    nonzero: np.ndarray,
    known: np.ndarray,
    blocks: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Each column's noisy centre and weight, refined in rounds.

    The weight is the inverse of a standard deviation, which is never taken to be below its noise.
    """
    centre, spread, bound = np.zeros(len(known)), np.ones(len(known)), nonzero.sum() ** 0.5
    is_sparse = nonzero < 0.5 * known
    for _ in range(ZOOM_ROUNDS):
        offsets = np.nan_to_num((tamed - centre) / spread)
        share = affordable(budget, bound / count, CENTRE, 0.04, False)
        found = budget.sums("centres of the columns", share, offsets, 1.2 * bound)
        centre += spread * _pooled(blocks, *found.over(count * known))

        offsets = np.nan_to_num((tamed - centre) / spread)
        share = affordable(budget, bound / count, SPREAD, 0.04)
        found = budget.sums("spreads of the columns", share, np.abs(offsets), 1.2 * bound)
        sizes, errors = found.over(count * known)
        sizes = _pooled(blocks, sizes, errors)
        floor = np.minimum(errors, max(np.median(sizes) / 2, errors.min() / len(sizes) ** 0.5))
        # For a Gaussian, the standard deviation is 1.25 times the mean absolute deviation.
        spread *= 1.25 * np.hypot(sizes.clip(0), floor)
        spread = np.maximum(spread, np.where(is_sparse, SPARSE_FLOOR * USUAL, 1e-5))
        bound = np.where(is_sparse, (4 * nonzero).clip(max=1), known).sum() ** 0.5
    # Another site's values in a column that is constant here would be blown up.
    is_constant = (sizes < 3 * errors) & (spread < CONSTANT)
    return centre, ~is_constant / spread


def _pooled(blocks: int, values: np.ndarray, errors: np.ndarray) -> np.ndarray:
    parts = (np.array_split(each, blocks) for each in (values, errors))
    return np.concatenate([*map(shrunk, *parts)])
