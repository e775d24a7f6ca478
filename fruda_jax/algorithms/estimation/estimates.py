"""A classifier's expected accuracy and AUC at a site with no labels.

Where classes stand apart, and for a trained encoder:

    expected = base accuracy * exp(-sum of weight * indicator)

The base is the accuracy that was validated at the source; for a trained encoder, its confidence.
Where classes overlap, the estimate is the calibrated confidence at an assumed event rate, as in
rates.py. Faults in the site's data, and predictions that collapse to one class, then cap the
estimate and widen its range.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fruda_jax.algorithms.estimation.indicators import Indicators
from fruda_jax.runtime.intervals import Z_90

WEIGHTS = {
    # Fitted to the real sets by benchmarks/accuracy/estimates.py:
    "vote_disagreement": 6.3,
    # Set by hand, as no real set has a site that is all noise:
    "lost_separation": 0.6,
    # Set on rotated digits:
    "relabelled_share": 4.3,
    "memorisation": 0.7,
    "transport_cost": 3.0,
}
APART, OVERLAPPING = 0.15, 0.5  # between these overlaps, the calibrated confidence takes over
LARGEST_ERROR = 0.35  # an expected error rate beyond this widens the range no further
# The cap on the share of unfamiliar rows. More is a shift of the whole site, which the moves may
# undo.
MOST_UNFAMILIAR = 0.5


class Estimate(NamedTuple):
    """An accuracy and a range that should hold the truth nine times in ten, all from 0 to 1."""

    accuracy: float
    low: float
    high: float


class Widths(NamedTuple):
    """The distance from an estimate to each end of its range, per unit of each of the `causes`."""

    below: tuple[float, ...]
    above: tuple[float, ...]


# benchmarks/accuracy/estimates.py fits these to the estimate's errors on sets that WEIGHTS was not
# fitted to. See `causes`.
WIDTHS = Widths((0.02, 0.01, 2.76, 1.3), (0.01, 0.13, 1.1, 0.53))
WITH_KNOWN_PRIOR = Widths((0.02, 0.34), (0.01, 0.18))  # see `causes_with_known_prior`
# For trained encoders, set on rotated digits. Both ends also widen with `Indicators.prior_gap`.
OF_ENCODERS = Widths((0.02, 0.5, 0.35, 0.0), (0.0, 0.4, 0.4, 0.0))


def expected(
    seen: Indicators, weights: Mapping[str, float] = WEIGHTS, widths: Widths = WIDTHS
) -> Estimate:
    penalty = sum(weight * getattr(seen, name) for name, weight in weights.items())
    apart, share = seen.base_accuracy * float(np.exp(-penalty)), share_of_confidence(seen)
    accuracy = (1 - share) * apart + share * seen.confidence
    is_voted = seen.implied_auc is not None
    estimate = ranged(accuracy, *causes(accuracy, seen), widths if is_voted else OF_ENCODERS)
    return _with_faults(_unless_collapsed(estimate, seen), seen, _start(seen))


def with_known_prior(
    probabilities: np.ndarray, seen: Indicators, widths: Widths = WITH_KNOWN_PRIOR
) -> Estimate:
    """Estimates the accuracy where classes overlap and the site's class prior is known.

    The `probabilities` are calibrated, and their mean is that prior.
    """
    accuracy = float(probabilities.max(axis=1).mean())
    estimate = ranged(accuracy, *causes_with_known_prior(probabilities), widths)
    commonest = float(probabilities.mean(axis=0).max())
    return _with_faults(estimate, replace(seen, commonest=commonest), accuracy)


def share_of_confidence(seen: Indicators) -> float:
    """Returns the weight of the calibrated confidence in the estimate, from 0 to 1.

    It is also how far the estimate depends on the event rate.
    """
    return float(np.interp(seen.overlap, [APART, OVERLAPPING], [0, 1]))


def causes(accuracy: float, seen: Indicators) -> tuple[np.ndarray, float]:
    """Returns the terms that widen an estimate's range, and the half-width due to noise.

    The terms are a constant, the error rate, the change in the class prior, and the effect of
    another event rate.
    """
    share, is_voted = share_of_confidence(seen), seen.implied_auc is not None
    gap = (1 - share) * seen.gap_in_doubt if is_voted else seen.prior_gap
    parts = np.array([1.0, min(1 - accuracy, LARGEST_ERROR), gap, share * seen.rate_swing])
    return parts, float(
        np.hypot(_noise(accuracy * (1 - accuracy), seen.samples), Z_90 * seen.doubt)
    )


def causes_with_known_prior(probabilities: np.ndarray) -> tuple[np.ndarray, float]:
    """Returns the terms that widen the range under a known prior, and the half-width due to noise.

    The terms are a constant and the lead over guessing the commonest class. The noise is the
    sampling error of the samples that are in doubt.
    """
    shares, accuracy = probabilities.mean(axis=0), probabilities.max(axis=1).mean()
    others = np.mean(probabilities.argmax(axis=1) != shares.argmax())
    noise = _noise(min(accuracy * (1 - accuracy), others), len(probabilities))
    return np.array([1.0, accuracy - shares.max()]), noise


def ranged(accuracy: float, parts: np.ndarray, noise: float, widths: Widths) -> Estimate:
    below, above = (float(np.hypot(np.dot(side, parts), noise)) for side in widths)
    return Estimate(accuracy, max(0.0, accuracy - below), min(1.0, accuracy + above))


def _noise(variance: float, samples: float) -> float:
    return float(Z_90 * np.sqrt((variance + 1 / samples) / samples))


def _start(seen: Indicators) -> float:
    """The accuracy before any indicator has lowered it."""
    return seen.base_accuracy + share_of_confidence(seen) * (seen.confidence - seen.base_accuracy)


def _unless_collapsed(estimate: Estimate, seen: Indicators) -> Estimate:
    # If all samples get one class, either the site really has only that class, or the accuracy is
    # just that class's share.
    collapse = seen.collapse * max(0.0, estimate.accuracy - seen.top_class_prior)
    return _or_else(estimate, estimate.accuracy - collapse)


def _with_faults(estimate: Estimate, seen: Indicators, start: float) -> Estimate:
    # Rows that lie far from every class are taken to be wrong. An indicator may have seen them too.
    loss = max(0.0, estimate.accuracy - _familiar(seen) * start)
    estimate = Estimate(estimate.accuracy - loss, max(0.0, estimate.low - loss), estimate.high)
    return _blinded(estimate, seen, start) if seen.blind_rows else estimate


def _or_else(estimate: Estimate, worse: float) -> Estimate:
    """Moves the estimate halfway to an equally likely `worse` accuracy. Its range holds both."""
    loss = estimate.accuracy - worse
    return Estimate(worse + loss / 2, max(0.0, estimate.low - loss), estimate.high)


def _blinded(estimate: Estimate, seen: Indicators, start: float) -> Estimate:
    """Shrinks the lead over guessing, where an important column is empty or in question."""
    lead = max(0.0, start - seen.commonest)
    most = float(start - (1 - _kept_lead(seen)) * lead)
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
    """Returns the AUC to expect at a site with no labels.

    `implied` is the AUC that calibrated probabilities give if they stand in for the labels. The
    indicators cut its lead over chance. They cut less where classes are many, as one wrong class
    then changes little of a ranking.
    """
    start = implied if at_source is None else (2 * implied + at_source) / 3
    penalty = sum(weight * getattr(seen, name) for name, weight in WEIGHTS.items())
    kept = np.exp(-penalty) * _familiar(seen)
    return float(0.5 + (start - 0.5) * _kept_lead(seen) * kept ** (1 / (classes - 1)))


def after_training(before: float) -> float:
    """Returns the accuracy to expect after DILS, from the accuracy before it.

    DILS improves a model that is mostly right, and entrenches one that is mostly wrong.
    """
    return before**2 / (before**2 + (1 - before) ** 2)


def counted(right: float, count: float) -> Estimate:
    """Returns the accuracy that labels show, with Wilson's 90% interval as its range."""
    low, high = wilson_interval(right, count, Z_90)
    return Estimate(right / count, max(0.0, low), min(1.0, high))


def wilson_interval(hits: Any, count: Any, deviations: float) -> tuple[Any, Any]:
    square = deviations**2
    middle = (hits + square / 2) / (count + square)
    half = deviations * (hits * (count - hits) / count + square / 4) ** 0.5 / (count + square)
    return middle - half, middle + half
