"""A classifier's expected accuracy and AUC at a site with no labels.

    expected = base accuracy * exp(-sum of weight * indicator)

The base is the accuracy that was validated at the source; for a trained encoder, its confidence.
The indicators are for what that misses. Faults in the site's data, and predictions of one class,
then cap the estimate and widen its range.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from fruda_jax.algorithms.estimation.indicators import Indicators
from fruda_jax.models.label_scale import Z

WEIGHTS = {
    # Fitted to the real sets by benchmarks/accuracy/estimates.py:
    "vote_disagreement": 5.4,
    "majority_reliance": 0.37,
    # Set by hand, as no real set has a site that is all noise:
    "lost_separation": 0.6,
    # Set on rotated digits:
    "relabelled_share": 4.3,
    "memorisation": 0.7,
    "transport_cost": 3.0,
}
# Each end of the range lies this far off: a constant, and shares of the error and of the priors'
# gap. With these it holds nine times in ten, in that benchmark.
BELOW, ABOVE = (0.02, 0.5, 0.35), (0.0, 0.4, 0.4)
LARGEST_ERROR = 0.35  # beyond it, the estimate grows no less sure
MOST_UNFAMILIAR = 0.5  # more is a shift of the whole site, which the moves may undo


class Estimate(NamedTuple):
    """Shares, from 0 to 1. The range should hold the truth nine times in ten."""

    accuracy: float
    low: float
    high: float


def expected(seen: Indicators, weights: Mapping[str, float] = WEIGHTS) -> Estimate:
    penalty = sum(weight * getattr(seen, name) for name, weight in weights.items())
    estimate = _ranged(seen.base_accuracy * float(np.exp(-penalty)), seen)
    return _blinded(estimate, seen) if seen.blind_rows else estimate


def _ranged(accuracy: float, seen: Indicators) -> Estimate:
    parts = 1.0, min(1 - accuracy, LARGEST_ERROR), seen.prior_gap
    noise = Z * np.sqrt((accuracy * (1 - accuracy) + 1 / seen.samples) / seen.samples)
    below, above = (float(np.hypot(np.dot(side, parts), noise)) for side in (BELOW, ABOVE))
    estimate = Estimate(accuracy, max(0.0, accuracy - below), min(1.0, accuracy + above))
    # If all get one class, either the site is so, or the model is right as often as that class is.
    collapse = seen.collapse * max(0.0, accuracy - seen.top_class_prior)
    estimate = _or_else(estimate, accuracy - collapse)
    # Rows that lie far from every class are taken to be wrong. An indicator may have seen them too.
    loss = max(0.0, estimate.accuracy - _familiar(seen) * seen.base_accuracy)
    return Estimate(estimate.accuracy - loss, max(0.0, estimate.low - loss), estimate.high)


def _or_else(estimate: Estimate, worse: float) -> Estimate:
    """Halfway to an accuracy that is as likely, with a range that holds both."""
    loss = estimate.accuracy - worse
    return Estimate(worse + loss / 2, max(0.0, estimate.low - loss), estimate.high)


def _blinded(estimate: Estimate, seen: Indicators) -> Estimate:
    """Where an important column is empty or in question, the lead over guessing shrinks."""
    lead = max(0.0, seen.base_accuracy - seen.commonest)
    most = float(seen.base_accuracy - (1 - _kept_lead(seen)) * lead)
    loss, accuracy = max(0.0, estimate.accuracy - most), min(estimate.accuracy, most)
    if seen.has_open_question:  # the column may be right after all, or worse than empty
        misled = 2 * lead * seen.blind_rows * seen.blind_weight
        return Estimate(accuracy, max(0.0, estimate.low - misled), estimate.high)
    return Estimate(accuracy, max(0.0, estimate.low - 1.25 * loss), estimate.high - loss / 2)


def _kept_lead(seen: Indicators) -> float:
    return float(1 - seen.blind_rows * (1 - np.sqrt(1 - seen.blind_weight)))


def _familiar(seen: Indicators) -> float:
    return 1 - min(seen.unfamiliar, MOST_UNFAMILIAR)


def expected_auc(implied: float, at_source: float | None, seen: Indicators, classes: int) -> float:
    """`implied` is that which calibrated probabilities give if they stand in for the labels.

    The indicators cut its lead over chance. One wrong class among many changes little of a ranking.
    """
    start = implied if at_source is None else (2 * implied + at_source) / 3
    ranked = {name: weight for name, weight in WEIGHTS.items() if name != "majority_reliance"}
    penalty = sum(weight * getattr(seen, name) for name, weight in ranked.items())
    kept = np.exp(-penalty) * _familiar(seen)
    return float(0.5 + (start - 0.5) * _kept_lead(seen) * kept ** (1 / (classes - 1)))


def after_training(before: float) -> float:
    """DILS mends a model that is mostly right, and entrenches one that is mostly wrong."""
    return before**2 / (before**2 + (1 - before) ** 2)


def counted(right: float, count: int) -> Estimate:
    """Where there are labels."""
    low, high = wilson_interval(right, count, Z)
    return Estimate(right / count, max(0.0, low), min(1.0, high))


def wilson_interval(hits: Any, count: Any, deviations: float) -> tuple[Any, Any]:
    square = deviations**2
    middle = (hits + square / 2) / (count + square)
    half = deviations * (hits * (count - hits) / count + square / 4) ** 0.5 / (count + square)
    return middle - half, middle + half
