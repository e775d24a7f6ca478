"""Cuts: decision thresholds on the probability of one chosen class."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from fruda_jax.algorithms.estimation import roc
from fruda_jax.runtime.errors import UserError

AIMS = ("sensitivity", "specificity", "threshold")


@dataclass(frozen=True)
class Cut:
    """A decision threshold for the `positive` class, and the figures to expect of it at the site.

    The sensitivity, specificity and precision run from 0 to 1, and need no labels.
    """

    positive: str
    threshold: float
    sensitivity: float
    specificity: float
    precision: float | None  # None where no sample reaches the threshold

    def __str__(self) -> str:
        precision = "unknown" if self.precision is None else f"{self.precision:.0%}"
        return (
            f"'{self.positive}' at a probability of {self.threshold:.4g} or more. Expect a "
            f"sensitivity of {self.sensitivity:.0%}, a specificity of {self.specificity:.0%} and a "
            f"precision of {precision}"
        )

    def labels(self, probabilities: np.ndarray, at: int) -> np.ndarray:
        """Predicts class `at` from the threshold up, and the likeliest other class below it."""
        others = np.where(np.arange(probabilities.shape[1]) == at, -1, probabilities).argmax(axis=1)
        return np.where(probabilities[:, at].astype(float) >= self.threshold, at, others)


def checked_aim(**given: Any) -> tuple[str, float]:
    aims = {name: value for name, value in given.items() if value is not None}
    if len(aims) != 1:
        raise UserError(
            f"a cut needs exactly one of {', '.join(AIMS)}, but {len(aims)} were given."
        )
    ((aim, value),) = aims.items()
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) <= 1:
        raise UserError(f"the {aim} is {value!r}. Give a share from 0 to 1, such as 0.8 for 80%.")
    return aim, float(value)


def choose(positive: str, risks: np.ndarray, aim: str, value: float) -> Cut:
    """Returns the cut that meets the aim: a sensitivity, a specificity or a given threshold.

    `risks` are the positive class's probabilities at the site, which stand in for labels.
    """
    points = roc.operating_points(risks := risks.astype(float), risks)
    if aim == "sensitivity":  # the fewest positive calls that reach it
        called = 1 + min(
            int(np.searchsorted(points.sensitivity, value)), len(points.thresholds) - 1
        )
    elif aim == "specificity":  # the most positive calls that keep it
        called = int((points.specificity >= value).sum())
    else:
        called = int((points.thresholds >= value).sum())
    # The threshold lies between two samples' risks, so that rounding on another machine flips
    # neither.
    edges = np.concatenate([[1.0], points.thresholds, [0]])
    between = edges[called : called + 2].mean() * (called < len(points.thresholds))
    threshold = value if aim == "threshold" else float(between)
    if not called:
        return Cut(positive, threshold, 0.0, 1.0, None)
    return Cut(positive, threshold, *(float(figures[called - 1]) for figures in points[1:]))
