"""Two-sample tests that compare new rows with a site's own, column by column.

Any number of rows can be tested, though few rows give the tests less power.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import bdtrc, betainc, ndtr

from fruda_jax.data.domain import FEWEST_SAMPLES

LEVELS = 48  # quantiles of each column
FALSE_ALARMS = 0.04  # the false alarm rate of a whole check, divided among its columns and tests
# The least shift of the mean rank from a half that is reported. A Gaussian that moves by 0.55
# standard deviations gives it.
LEAST_MOVE = 0.15
LEAST_FAR = 0.05  # the least share of the rows with far or new values that is reported
# The pseudo-count of far rows that is added to the site's own, which may have none.
UNSEEN = 0.05
# The middle of a column's new values is their range without the share INNER at each end. The column
# has narrowed if that range leaves out less than NARROWED times as large a share of the new values
# as of the site's own.
INNER, NARROWED = 0.05, 1 / 6
OUTER = 0.01  # the quantile from which the fences are set, at each end


class Baseline(NamedTuple):
    """A summary of a site's own rows, column by column, with which new rows are compared.

    A "value" here is an entry that is neither missing nor zero, since zero is the same in every
    unit.
    """

    rows: np.ndarray  # the number of rows
    quantiles: np.ndarray  # (LEVELS, columns), of the values
    shares: np.ndarray  # (3, columns): of values, of missing entries, and of far values
    fences: np.ndarray  # (2, columns), beyond which a value is far

    @classmethod
    def of(cls, rows: np.ndarray) -> "Baseline":
        """The baseline of these rows, in which NaN marks a missing value."""
        values = np.sort(np.where(rows == 0, np.nan, rows), axis=0)
        counts, levels = (~np.isnan(values)).sum(axis=0), (np.arange(LEVELS) + 0.5) / LEVELS
        places = (np.r_[OUTER, 1 - OUTER, levels][:, None] * counts).astype(int)
        low, high, *quantiles = np.take_along_axis(values, places, axis=0).astype(float)
        reach = np.maximum(high - low, np.maximum(np.abs(low), np.abs(high)) * (high == low))
        # Positive quantities are bounded by zero, so their lower fence may be set by the ratio of
        # the quantiles, not by their difference.
        by_factor = np.where(low > 0, low * low / np.where(low > 0, high, 1), -np.inf)
        floor = np.where(high > low, np.maximum(low - reach, by_factor), low - reach)
        # A handful of values is too few to set fences.
        fences = np.where(counts >= FEWEST_SAMPLES, [floor, high + reach], np.nan)
        is_far = (values < fences[0]) | (values > fences[1])
        shares = np.array([counts, np.isnan(rows).sum(axis=0), is_far.sum(axis=0)]) / len(rows)
        return cls(
            np.array(len(rows)), *(np.array(p, np.float32) for p in (quantiles, shares, fences))
        )


class Differences(NamedTuple):
    """How new rows differ from the baseline in each column; 0 where chance could explain it."""

    far: np.ndarray  # the share of the rows
    moved: np.ndarray  # the values' mean rank less a half, from -0.5 to 0.5
    present: np.ndarray  # the change in the share of values, as against zeros
    gaps: np.ndarray  # the change in the share of missing entries
    narrowed: np.ndarray  # the share of the site's values outside the range of the new ones
    new: np.ndarray  # at a category's first column: the share of the rows with none of its values
    is_unfamiliar: np.ndarray  # for each row: whether it has a far or a new value


def compared(
    own: Baseline,
    rows: np.ndarray,
    weights: np.ndarray | float = 0.0,
    categories: Sequence[slice] = (),
) -> Differences:
    """Tests each column of the new rows against the site's baseline.

    Half of the false alarm rate is divided evenly among the columns, and half by their `weights`,
    which sum to 1.
    """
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
        """The change in mean rank where it is significant and at least LEAST_MOVE, or else 0.

        A rank varies at most as a uniform variable does, which bounds the tails of a mean of ranks
        (Wilcoxon 1945).
        """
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
    """How much each column's range has narrowed, or 0 where chance could explain it.

    This also finds a column that is stuck, and a value of a category that is gone. The share of a
    population between two of a sample's order statistics has a beta distribution (Wilks 1941).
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
