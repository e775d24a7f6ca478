"""Right-censored follow-up: the Kaplan-Meier curve, and inverse probability of censoring weights.

Where an event and a censoring fall at one time, the event comes first. So whoever is followed up to
the horizon exactly, with no event, is known to have had none by then.
"""

from typing import NamedTuple

import numpy as np

from fruda_jax.runtime.intervals import Z_95


class Curve(NamedTuple):
    """A step function, which is 1 before its first time."""

    times: np.ndarray
    values: np.ndarray  # from each time on
    variances: np.ndarray  # of the values' logarithms, by Greenwood's formula

    def at(self, times: np.ndarray | float) -> np.ndarray:
        return np.append(1.0, self.values)[np.searchsorted(self.times, times, side="right")]

    def just_before(self, times: np.ndarray | float) -> np.ndarray:
        return np.append(1.0, self.values)[np.searchsorted(self.times, times, side="left")]

    def interval(self, time: float) -> tuple[float, float]:
        """The 95% confidence interval at `time`. The log(-log) scale keeps it in [0, 1]."""
        if not 0 < (value := float(self.at(time))) < 1:
            return value, value
        variance = self.variances[np.searchsorted(self.times, time, side="right") - 1]
        factor = np.exp(Z_95 * np.sqrt(variance) / -np.log(value))
        return float(value**factor), float(value ** (1 / factor))


def survival(times: np.ndarray, events: np.ndarray, weights: np.ndarray | None = None) -> Curve:
    """The Kaplan-Meier estimate of the probability of being free of the event."""
    distinct, at_risk, ended, _ = _counts(times, events, weights)
    return _product_limit(distinct, at_risk, ended)


def uncensored(times: np.ndarray, events: np.ndarray, weights: np.ndarray | None = None) -> Curve:
    """The reverse Kaplan-Meier estimate: the chance to be still under observation."""
    distinct, at_risk, ended, left = _counts(times, events, weights)
    return _product_limit(distinct, at_risk - ended, left)


def by_horizon(times: np.ndarray, events: np.ndarray, horizon: float) -> tuple[np.ndarray, ...]:
    """Masks of the rows that have had the event by the horizon, and of those known to have not."""
    has_event = (events == 1) & (times <= horizon)
    return has_event, ~has_event & (times >= horizon)


def weights_of(
    times: np.ndarray, events: np.ndarray, horizon: float, observed: Curve
) -> np.ndarray:
    """Each row's inverse probability of censoring weight, or 0 if its outcome is unknown.

    The weight is one over the row's probability of being `observed` until its outcome was known.
    With the site's own `uncensored` curve, the weighted share of events equals the Kaplan-Meier
    risk.
    """
    chances = observed.just_before(np.fmin(times, horizon))
    is_known = np.logical_or(*by_horizon(times, events, horizon)) & (chances > 0)
    return np.divide(1, chances, np.zeros(len(times)), where=is_known)


def _counts(
    times: np.ndarray, events: np.ndarray, weights: np.ndarray | None
) -> tuple[np.ndarray, ...]:
    """Each distinct time, and how many are at risk, have the event, and are censored then."""
    known = ~np.isnan(times)
    weights = np.ones(known.sum()) if weights is None else weights[known]
    distinct, places = np.unique(times[known], return_inverse=True)
    ended, left = (np.bincount(places, weights * (events[known] == own)) for own in (1, 0))
    return distinct, np.cumsum((ended + left)[::-1])[::-1], ended, left


def _product_limit(times: np.ndarray, at_risk: np.ndarray, lost: np.ndarray) -> Curve:
    hazards = np.divide(lost, at_risk, np.zeros(len(times)), where=at_risk > 0).clip(0, 1)
    kept = at_risk * (1 - hazards)
    steps = np.divide(hazards, kept, np.zeros(len(times)), where=kept > 0)
    return Curve(times, np.cumprod(1 - hazards), np.cumsum(steps))
