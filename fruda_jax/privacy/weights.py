"""Rows' weights under noise: the user's own, and those that make up for censoring.

A row's weight follows from that row and from earlier releases alone, and is scaled to 1 at most.
So no sum's sensitivity grows.
"""

import numpy as np

from fruda_jax.data.domain import Cohort, Task
from fruda_jax.data.outcomes import Horizon, censoring, outcome_of
from fruda_jax.privacy.budget import Budget
from fruda_jax.privacy.labelled import TooFew
from fruda_jax.privacy.names import TOTAL

WEIGHTS, FOLLOW_UP = 0.03, 0.04  # shares of the budget
OCTAVES = 40  # the octaves on each side of 1 in which the user's largest weights are sought
# The noise's standard deviations that an octave's count must exceed. An empty octave passes once in
# 3,000 packets.
STANDS_OUT = 4.5
EARLY, LATE = 6, 10  # bins of follow-up: even ones before the horizon, and octaves from it on
LARGEST_WEIGHT = 5.0  # the cap on an inverse-probability-of-censoring weight


def weigh(budget: Budget, cohort: Cohort, task: Task) -> tuple[Task, float | None]:
    """Gives the budget's rows their weights.

    Returns the task, with a noisy figure for the usual follow-up. Later counts are of weights, so
    it also returns the noisy number of privacy units, or None if the rows have no weights.
    """
    known, outcome = cohort.annotations, outcome_of(task)
    if known.weights is None and known.times is None:
        return task, None
    is_used = cohort.labels != "" if known.times is None else ~np.isnan(known.times)
    count = float(budget.counts("number of samples", TOTAL, is_used - 1, 1).values[0])
    if known.weights is not None:
        budget.weigh(known.weights / _largest(budget, known.weights, is_used))
    if isinstance(outcome, Horizon):
        assert known.times is not None and known.events is not None
        times, events, horizon = known.times, known.events, outcome.horizon
        observed, usual = _follow_up(budget, times, events, horizon)
        largest = min(LARGEST_WEIGHT, 1 / float(observed.just_before(horizon)))
        budget.weigh(censoring.weights_of(times, events, horizon, observed) / largest)
        task = task.at_site({"usual_follow_up": usual})
    return task, max(count, 1.0)


def _largest(budget: Budget, weights: np.ndarray, is_used: np.ndarray) -> float:
    """The cap on the user's weights: the top of the highest octave that many rows share."""
    octaves = np.ceil(np.log2(weights.clip(2.0**-OCTAVES, 2.0**OCTAVES))).astype(int) + OCTAVES
    found = budget.counts(
        "sizes of the weights", WEIGHTS, np.where(is_used, octaves, -1), 2 * OCTAVES + 1
    )
    if not len(common := np.flatnonzero(found.values > STANDS_OUT * found.error)):
        raise TooFew(
            "too few rows have weights of a similar size for their count to stand out from the "
            "noise"
        )
    return 2.0 ** float(common[-1] - OCTAVES)


def _follow_up(
    budget: Budget, times: np.ndarray, events: np.ndarray, horizon: float
) -> tuple[censoring.Curve, float]:
    """The curve of the chance to be uncensored, and the median follow-up, by a noisy life table."""
    has_event, has_reached = censoring.by_horizon(times, events, horizon)
    shares = np.nan_to_num(times) / horizon
    early = (EARLY * shares).clip(0, EARLY - 1).astype(int) + EARLY * ~has_event
    late = 2 * EARLY + np.log2(shares.clip(1, 2.0 ** (LATE - 1))).astype(int)
    cells = np.where(np.isnan(times), -1, np.where(has_reached, late, early))
    counts, error = budget.counts("life table", FOLLOW_UP, cells, 2 * EARLY + LATE)
    counts = counts * (counts > 1.5 * error) + 1e-6  # or noise alone would fill the empty cells
    ended, left, later = np.split(counts, [EARLY, 2 * EARLY])

    # An early bin's rows are placed at its middle, and all later rows at the horizon.
    middles = horizon * (np.arange(EARLY) + 0.5) / EARLY
    observed = censoring.uncensored(
        np.r_[middles, middles, horizon],
        np.r_[np.ones(EARLY), np.zeros(EARLY + 1)],
        np.r_[ended, left, later.sum()],
    )
    edges = horizon * np.r_[np.arange(EARLY) / EARLY, 2.0 ** np.arange(LATE + 1)]
    below = np.cumsum(np.r_[0, ended + left, later])
    return observed, float(f"{np.interp(below[-1] / 2, below, edges):.2g}")
