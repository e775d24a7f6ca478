"""A model's expected accuracy at a site with no labels, and the trust that follows from it.

    expected = confidence * exp(-sum of weight * doubt)

Confidence is right where classes merely overlap. It misses whole clusters under a wrong name, which
is what the doubts of signals.py are for. benchmarks/estimates.py fits their weights.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

Signals = dict[str, float]  # "confidence", "mix_gap", "samples", and some of the doubts below

WEIGHTS = {
    "conflict": 7.0,
    "swing": 1.5,
    "blur": 0.3,  # above the fit's: the suite has no site that is all noise
    "lean": 0.38,
    "relay": 1.4,
    "strangers": 4.3,
    "rote": 0.7,
    "misfit": 3.0,
}
Z = 1.645  # standard errors on each side of a 90% range
# Each end of the range lies this far off: a constant, and shares of the error and of the mix's gap.
BELOW, ABOVE = (0.04, 0.6, 0.2), (0.01, 0.5, 0.1)
LARGEST_ERROR = 0.35  # beyond it, the estimate grows no less sure
NO_TRUST_DROP = 0.125  # below the source's accuracy, so that the usual threshold is ten points
FEWEST_OTHERS = 0.05  # of their share at the source: predictions with fewer are of one class


class Estimate(NamedTuple):
    """Shares, from 0 to 1."""

    accuracy: float
    low: float
    high: float


class Standard(NamedTuple):
    """What a model is measured against: the labelled site that it stems from."""

    accuracy: float
    trust: float
    commonest: float  # the share of its commonest class


def expected(signals: Signals, weights: Mapping[str, float] = WEIGHTS) -> Estimate:
    doubt = sum(weight * signals.get(name, 0.0) for name, weight in weights.items())
    accuracy = signals["confidence"] * float(np.exp(-doubt))
    parts = 1.0, min(1 - accuracy, LARGEST_ERROR), signals["mix_gap"]
    noise = Z * np.sqrt((accuracy * (1 - accuracy) + 1 / signals["samples"]) / signals["samples"])
    below, above = (float(np.hypot(np.dot(side, parts), noise)) for side in (BELOW, ABOVE))
    return Estimate(accuracy, max(0.0, accuracy - below), min(1.0, accuracy + above))


def after_training(before: float) -> float:
    """DILS mends a model that is mostly right, and entrenches one that is mostly wrong."""
    return before**2 / (before**2 + (1 - before) ** 2)


def counted(right: int, count: int) -> Estimate:
    """Where there are labels: Wilson's interval."""
    middle = (right + Z**2 / 2) / (count + Z**2)
    half = Z * (right * (count - right) / count + Z**2 / 4) ** 0.5 / (count + Z**2)
    return Estimate(right / count, max(0.0, middle - half), min(1.0, middle + half))


def skill(balanced_accuracy: float, classes: int) -> float:
    """0 for guessing, whatever the class mix, and 1 for no error."""
    return max(0.0, (balanced_accuracy * classes - 1) / max(classes - 1, 1))


def balanced(skill: float, classes: int) -> float:
    return (1 + skill * (classes - 1)) / classes


def trust_at_home(skill: float, counts: np.ndarray) -> float:
    """Low unless the validated skill is clearly more than luck gives with these class counts."""
    present = counts[counts > 0]
    luck = np.sqrt(np.mean(1 / present) / (len(present) * max(len(present) - 1, 1)))
    return float(np.clip(4 * (skill - Z * luck), 0, 1))


def trust(accuracy: float, predicted_mix: np.ndarray, home: Standard) -> float:
    """It falls with the loss against the source's accuracy, and as all samples get one class."""
    others = (1 - predicted_mix.max()) / (FEWEST_OTHERS * (1 - home.commonest) + 1e-9)
    kept = 1 - (home.accuracy - accuracy) / NO_TRUST_DROP
    return float(np.clip(min(kept, others), 0, home.trust))


def uncertainty(probabilities: np.ndarray) -> float:
    return float(np.mean(1 - probabilities.max(axis=1)))
