"""The figures and curves by which a risk model is judged at a new site (Steyerberg et al. 2010).

Each class is taken against the rest. All are summaries, and none holds a sample.
"""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from scipy.special import expit, logit

from fruda_jax.algorithms.estimation import roc, trust_scores
from fruda_jax.algorithms.estimation.estimates import wilson_interval

Z = 1.96  # for 95% intervals
# These keep the stored curves small, and a bin's rate from being that of a few samples.
MOST_CLASSES, ROC_POINTS, MOST_BINS, SAMPLES_A_BIN = 12, 40, 10, 10
RISKS = np.arange(1, 20) / 20  # the thresholds of a decision curve; a rare class has lower ones
LARGEST_COEFFICIENT = 20.0  # beyond it, the classes are parted and the fit has no end


@dataclass(frozen=True)
class ClassValidation:
    name: str
    measured: bool  # or else it is what the probabilities imply
    samples: int
    share: float
    auc: float  # in %
    roc: list[list[float]]
    decisions: list[list[float]]  # thresholds, and the net benefit of the model and of treating all
    # Only if it is measured. The middle two are a value and its interval, where they are finite.
    auc_interval: list[float] | None = None
    slope: list[float] | None = None
    intercept: list[float] | None = None
    calibration: list[list[float]] | None = None

    def stored(self) -> dict[str, Any]:
        known = {k: v for k, v in asdict(self).items() if self.measured or v is not None}
        return {"class": known.pop("name"), **known}

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> "ClassValidation":
        return cls(stored["class"], **{k: v for k, v in stored.items() if k != "class"})


def of_classes(
    probabilities: np.ndarray, labels: np.ndarray | None, names: tuple[str, ...], prior: np.ndarray
) -> list[ClassValidation]:
    """Of two classes, the rarer in the `prior`. Without labels, what the probabilities imply."""
    probabilities = probabilities.astype(float)
    members = probabilities if labels is None else np.eye(len(names))[labels]
    shown = np.argsort(-members.sum(axis=0), kind="stable")[:MOST_CLASSES].tolist()
    if len(names) == 2:
        shown = [trust_scores.event_class(prior)]
    return [
        _of_class(names[at], probabilities[:, at], members[:, at], labels is not None)
        for at in sorted(shown)
        if 1e-6 < members[:, at].mean() < 1 - 1e-6
    ]


def _of_class(name: str, risks: np.ndarray, cases: np.ndarray, measured: bool) -> ClassValidation:
    points, area, count = roc.operating_points(risks, cases), roc.auc(risks, cases), len(risks)
    along = (points.sensitivity + 1 - points.specificity) / 2
    kept = np.unique(np.searchsorted(along, np.linspace(0, 1, ROC_POINTS)).clip(max=len(along) - 1))
    curve = [np.append(0, 1 - points.specificity[kept]), np.append(0, points.sensitivity[kept])]
    # The net benefit is that of Vickers and Elkin 2006.
    thresholds = RISKS * min(1.0, 8 * cases.mean())
    gains = cases[:, None] - (1 - cases[:, None]) * thresholds / (1 - thresholds)
    benefits = (gains * (risks[:, None] >= thresholds)).mean(axis=0), gains.mean(axis=0)
    figures = cases.mean(), 100 * area, curve, [thresholds, *benefits]
    found = ClassValidation(name, measured, count, *map(_rounded, figures))
    if not measured:
        return found
    bounds = roc.auc_interval(area, cases.sum(), count - cases.sum(), Z)
    logits, ones = logit(risks.clip(1e-7, 1 - 1e-7)), np.ones((count, 1))
    return replace(
        found,
        auc_interval=_rounded(100 * np.array(bounds)),
        slope=_last_coefficient(np.c_[ones, logits], cases, 0.0),
        intercept=_last_coefficient(ones, cases, logits),  # with the slope held at 1
        calibration=_rounded(_bins(risks, cases)),
    )


def _last_coefficient(x: np.ndarray, cases: np.ndarray, offset: Any) -> list[float] | None:
    """Of a logistic regression, with Wald's interval. None where it has no finite value."""

    def loss(weights: np.ndarray) -> float:
        return float(np.logaddexp(0, (1 - 2 * cases) * (x @ weights + offset)).sum())

    weights = np.zeros(x.shape[1])
    for _ in range(50):
        risks = expit(x @ weights + offset)
        information = x.T * (risks * (1 - risks)) @ x + 1e-9 * np.eye(len(weights))
        step = np.linalg.solve(information, x.T @ (cases - risks))
        weights = min((weights + step / 4**cut for cut in range(16)), key=loss)
        if np.abs(step).max() < 1e-7:
            break
    error = np.sqrt(np.linalg.inv(information)[-1, -1])
    if max(abs(weights[-1]), error) > LARGEST_COEFFICIENT:
        return None
    return _rounded(weights[-1] + np.array([0, -Z, Z]) * error)


def _bins(risks: np.ndarray, cases: np.ndarray) -> np.ndarray:
    """(4, bins), of equal size: the mean risk, and the share of cases with Wilson's interval."""
    parts = np.array_split(
        np.argsort(risks, kind="stable"), np.clip(len(risks) // SAMPLES_A_BIN, 1, MOST_BINS)
    )
    risk, share, count = np.array([(risks[p].mean(), cases[p].mean(), len(p)) for p in parts]).T
    low, high = wilson_interval(share * count, count, Z)
    return np.array([risk, share, low.clip(0, share), high.clip(share, 1)])


def _rounded(values: Any) -> Any:
    return np.round(np.asarray(values, float), 4).tolist()
