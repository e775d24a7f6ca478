"""The scales of the `Columns` encoder, under noise, for columns of which no bound is known.

Each release is of rows that were brought near the scale of 1 by the ones before, so it narrows the
search. Where noise drowns what sets the columns apart, they share one scale.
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
FIRST_REACH = 10.0  # of a step in the search for a unit, as a natural logarithm
NARROWEST_CODED, CONSTANT = 0.15, 0.003  # spreads, once the values are tamed
USUAL = float(np.arcsinh(1.0))  # a value of the usual size, once it is tamed


def noisy_scales(
    budget: Budget,
    rows: np.ndarray,
    count: float,
    counted: Sequence[Histogram] | None,
    blocks: int = 1,
) -> np.ndarray:
    """(3, width), as `Columns` holds them. Without `counted`, the rows have no gaps or zeros.

    Columns share a scale only within each of so many equal `blocks`.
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
    """The usual size of the values that are not zero, by Huber's steps on their logarithms."""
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
    """Centres and weights. A spread is never taken to be less than its noise."""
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
        spread *= 1.25 * np.hypot(sizes.clip(0), floor)  # a Gaussian's, from its mean deviation
        spread = np.maximum(spread, np.where(is_sparse, SPARSE_FLOOR * USUAL, 1e-5))
        bound = np.where(is_sparse, (4 * nonzero).clip(max=1), known).sum() ** 0.5
    # Another site's values in a column that is constant here would be blown up.
    is_constant = (sizes < 3 * errors) & (spread < CONSTANT)
    return centre, ~is_constant / spread


def _pooled(blocks: int, values: np.ndarray, errors: np.ndarray) -> np.ndarray:
    parts = (np.array_split(each, blocks) for each in (values, errors))
    return np.concatenate([*map(shrunk, *parts)])
