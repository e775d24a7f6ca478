"""Compares new rows with a site's own, column by column. Few rows say less, and need no more."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import bdtrc, betainc, ndtr

from fruda_jax.data.domain import FEWEST_SAMPLES

LEVELS = 48  # quantiles of each column
FALSE_ALARMS = 0.04  # of a whole check, divided among its columns and tests
LEAST_MOVE = 0.15  # of the mean rank from a half: as of a Gaussian that moves by 0.55 spreads
LEAST_FAR = 0.05  # of the rows
UNSEEN = 0.05  # what a far value counts as, in rows, among the site's own where there is none
# The middle of a column that has narrowed leaves out this part of what it leaves out at the site.
INNER, NARROWED = 0.05, 1 / 6
OUTER = 0.01  # the quantile from which the fences are set, at each end


class Baseline(NamedTuple):
    """Each array has an entry for each column. A value here is one that is no gap and not zero,
    since zero is the same in every unit."""

    rows: np.ndarray  # their number
    quantiles: np.ndarray  # (LEVELS, columns), of the values
    shares: np.ndarray  # (3, columns): of values, of gaps, and of far values
    fences: np.ndarray  # (2, columns), beyond which a value is far

    @classmethod
    def of(cls, rows: np.ndarray) -> "Baseline":
        """NaN is a gap."""
        values = np.sort(np.where(rows == 0, np.nan, rows), axis=0)
        counts, levels = (~np.isnan(values)).sum(axis=0), (np.arange(LEVELS) + 0.5) / LEVELS
        places = (np.r_[OUTER, 1 - OUTER, levels][:, None] * counts).astype(int)
        low, high, *quantiles = np.take_along_axis(values, places, axis=0).astype(float)
        reach = np.maximum(high - low, np.maximum(np.abs(low), np.abs(high)) * (high == low))
        # Sizes have a floor, so below them the fence is a like factor away, and not a like step.
        by_factor = np.where(low > 0, low * low / np.where(low > 0, high, 1), -np.inf)
        floor = np.where(high > low, np.maximum(low - reach, by_factor), low - reach)
        # A handful of values cannot say where others end.
        fences = np.where(counts >= FEWEST_SAMPLES, [floor, high + reach], np.nan)
        is_far = (values < fences[0]) | (values > fences[1])
        shares = np.array([counts, np.isnan(rows).sum(axis=0), is_far.sum(axis=0)]) / len(rows)
        return cls(
            np.array(len(rows)), *(np.array(p, np.float32) for p in (quantiles, shares, fences))
        )


class Differences(NamedTuple):
    """For each column; 0 where chance could explain it."""

    far: np.ndarray  # the share of the rows
    moved: np.ndarray  # the values' mean rank less a half, from -0.5 to 0.5
    present: np.ndarray  # the change in the share of values, as against zeros
    gaps: np.ndarray  # and in that of gaps
    narrowed: np.ndarray  # the share of the site's values that have no like here
    new: np.ndarray  # at a category's first column: the share of the rows with none of its values
    is_unfamiliar: np.ndarray  # for each row: whether it has a far or a new value


def compared(
    own: Baseline,
    rows: np.ndarray,
    weights: np.ndarray | float = 0.0,
    categories: Sequence[slice] = (),
) -> Differences:
    """Half of the false alarms are allowed to the columns by their `weights`, which sum to 1."""
    count = len(rows)
    level = np.full(rows.shape[1], FALSE_ALARMS / 2) * (1 / rows.shape[1] + weights)
    values = np.where(rows == 0, np.nan, rows)
    counts = (~np.isnan(values)).sum(axis=0)
    is_far = (values < own.fences[0]) | (values > own.fences[1])

    def unusual(found: np.ndarray, share: np.ndarray) -> np.ndarray:
        by_chance = bdtrc(found - 1, count, np.minimum(share + UNSEEN / own.rows, 1.0))
        return found / count * (by_chance < level / 2) * (found >= LEAST_FAR * count)

    is_new, others = np.zeros(rows.shape, bool), np.zeros(rows.shape[1])
    for place in categories:
        is_new[:, place.start] = rows[:, place].sum(axis=1) == 0
        others[place.start] = 1 - own.shares[0, place].sum() - own.shares[1, place.start]
    others = others.clip(0)
    far = unusual(is_far.sum(axis=0), own.shares[2])
    new = unusual(is_new.sum(axis=0), (2 * others + (others > 1e-6) / own.rows))

    def clear(change: np.ndarray, here: np.ndarray, there: np.ndarray) -> np.ndarray:
        """A rank is uniform at most, which bounds the tails of a mean of ranks (Wilcoxon 1945)."""
        error = np.sqrt((1 / np.maximum(here, 1e-9) + 1 / np.maximum(there, 1e-9)) / 12)
        is_clear = 2 * ndtr(-np.abs(change) / error) < level / 8
        return change * is_clear * (np.abs(change) >= LEAST_MOVE)

    sides = sum((values > q).sum(axis=0) - (values < q).sum(axis=0) for q in own.quantiles)
    moved = clear(sides / LEVELS / 2 / counts.clip(1), counts, own.rows * own.shares[0])
    is_gap = np.isnan(rows).mean(axis=0)
    gaps = 2 * clear((is_gap - own.shares[1]) / 2, np.array(count), own.rows)
    known, there = count * (1 - is_gap), 1 - own.shares[1]
    change = counts / known.clip(1) - own.shares[0] / there.clip(1e-9)
    present = 2 * clear(change / 2, known, own.rows * there)
    narrowed = _narrowed(own, rows, level / 8) * (far == 0) * (moved == 0)
    is_unfamiliar = (is_far | (is_new & (new > 0))).any(axis=1)
    return Differences(far, moved, present, gaps, narrowed, new, is_unfamiliar)


def _narrowed(own: Baseline, rows: np.ndarray, level: np.ndarray) -> np.ndarray:
    """Also a column that is stuck, and a value of a category that is gone.

    The share of a population between two of a sample's order statistics is beta (Wilks 1941).
    """
    ordered, counts = np.sort(rows, axis=0), (~np.isnan(rows)).sum(axis=0)
    trimmed = (INNER * counts).astype(int)
    low, high = np.take_along_axis(ordered, np.stack([trimmed, counts - trimmed - 1]), axis=0)
    inside = ((rows >= low) & (rows <= high)).sum(axis=0)
    values = own.shares[0] / (1 - own.shares[1]).clip(1e-9)
    beyond = ((own.quantiles < low) | (own.quantiles > high)).mean(axis=0)
    there = values * (beyond - 1 / LEVELS).clip(0) + (1 - values) * ((low > 0) | (high < 0))
    there = (there - np.sqrt(there.clip(0) / own.rows)).clip(0, 1)
    here = 1 - inside / counts.clip(1)
    by_chance = betainc((inside - 1).clip(1), counts - inside + 2, 1 - there)
    is_known = (counts >= FEWEST_SAMPLES) & (own.shares[1] < 1)
    return (there - here) * is_known * (by_chance < level) * (here < NARROWED * there)
