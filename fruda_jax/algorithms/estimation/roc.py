"""ROC curves and the AUC: how well a class's probability ranks the samples.

`cases` is 1 for a sample of the class and 0 for another. Where there are no labels, it is the
probability itself, and each figure is then what the model expects of itself.
"""

from typing import Any, NamedTuple

import numpy as np


class OperatingPoints(NamedTuple):
    """The figures at each threshold, highest first. A sample at or above it is called positive."""

    thresholds: np.ndarray
    sensitivity: np.ndarray
    specificity: np.ndarray
    precision: np.ndarray


def operating_points(
    risks: np.ndarray, cases: np.ndarray, weights: np.ndarray | None = None
) -> OperatingPoints:
    thresholds, places = np.unique(-risks, return_inverse=True)
    sizes = 1 if weights is None else weights
    found, alarms = (np.cumsum(np.bincount(places, own * sizes)) for own in (cases, 1 - cases))
    sensitivity, false_rate = found / max(found[-1], 1e-300), alarms / max(alarms[-1], 1e-300)
    return OperatingPoints(-thresholds, sensitivity, 1 - false_rate, found / (found + alarms))


def auc(risks: np.ndarray, cases: np.ndarray, weights: np.ndarray | None = None) -> float:
    """The area under the ROC curve. Ties count half."""
    points = operating_points(risks, cases, weights)
    return float(
        np.trapezoid(np.append(0, points.sensitivity), np.append(0, 1 - points.specificity))
    )


def mean_auc(
    probabilities: np.ndarray, members: np.ndarray, weights: np.ndarray | None = None
) -> float | None:
    """Returns the mean one-against-rest AUC of the classes present, or None with only one."""
    shares = members.mean(axis=0, dtype=float)
    present = np.flatnonzero((shares > 1e-9) & (shares < 1 - 1e-9))
    areas = [auc(probabilities[:, at], members[:, at].astype(float), weights) for at in present]
    return float(np.mean(areas)) if areas else None


def auc_error(area: Any, cases: float, others: float) -> Any:
    """Returns an AUC's standard error (Hanley and McNeil 1982).

    The counts are made symmetric, as in Newcombe (2006).
    """
    half = max(0.0, (cases + others) / 2 - 1)
    spread = 1 + half * (1 - area) / (2 - area) + half * area / (1 + area)
    return np.sqrt(area * (1 - area) * spread / max(cases * others, 1e-9))


def auc_interval(
    area: float, cases: float, others: float, deviations: float
) -> tuple[float, float]:
    """Returns a confidence interval for an AUC, which is sound near 1 too.

    It holds each AUC from which `area` lies at most `deviations` of that AUC's standard errors.
    """
    possible = np.linspace(0, 1, 1001)
    errors = auc_error(possible, cases, others)
    near = np.append(possible[np.abs(possible - area) <= deviations * errors], area)
    return float(near.min()), float(near.max())
