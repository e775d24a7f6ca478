"""The figures and curves by which a risk model is judged at a new site (Steyerberg et al. 2010).

Each class is taken against the rest. All are summaries, and none holds a sample.
"""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from scipy.special import expit, logit

from fruda_jax.algorithms.estimation import roc
from fruda_jax.algorithms.estimation.estimates import wilson_interval
from fruda_jax.algorithms.estimation.predictions import Predictions
from fruda_jax.runtime.intervals import Z_95

# These keep the stored curves small, and a bin's rate from being that of a few samples.
MOST_CLASSES, ROC_POINTS, MOST_BINS, SAMPLES_A_BIN = 12, 40, 10, 10
RISKS = np.arange(1, 20) / 20  # the thresholds of a decision curve; a rare class has lower ones
# A logistic coefficient beyond this means complete separation, where the fit diverges.
LARGEST_COEFFICIENT = 20.0


@dataclass(frozen=True)
class ClassValidation:
    name: str
    measured: bool  # whether labels gave the figures; otherwise the probabilities imply them
    samples: int
    share: float
    auc: float  # in %
    roc: list[list[float]]
    decisions: list[list[float]]  # thresholds, and the net benefit of the model and of treating all
    # These are set only if `measured`. The calibration slope and intercept are each a value and the
    # ends of its interval, or None where the fit has no finite value.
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
    own: Predictions, names: tuple[str, ...], only: int | None = None
) -> list[ClassValidation]:
    """Validates each of the commonest classes, or `only` one, against the rest.

    Every row has a label, or none has.
    """
    members = own.members()
    shown = np.argsort(-members.sum(axis=0), kind="stable")[:MOST_CLASSES].tolist()
    return [
        _of_class(names[at], own.outputs[:, at].astype(float), members[:, at], own)
        for at in (sorted(shown) if only is None else [only])
        if 1e-6 < members[:, at].mean() < 1 - 1e-6
    ]


def _of_class(name: str, risks: np.ndarray, cases: np.ndarray, own: Predictions) -> ClassValidation:
    weights, count, measured = own.weights, len(risks), own.labels is not None
    points, area = roc.operating_points(risks, cases, weights), roc.auc(risks, cases, weights)
    along = (points.sensitivity + 1 - points.specificity) / 2
    kept = np.unique(np.searchsorted(along, np.linspace(0, 1, ROC_POINTS)).clip(max=len(along) - 1))
    curve = [np.append(0, 1 - points.specificity[kept]), np.append(0, points.sensitivity[kept])]
    # The net benefit is that of Vickers and Elkin 2006.
    thresholds = RISKS * min(1.0, 8 * own.mean(cases))
    gains = cases[:, None] - (1 - cases[:, None]) * thresholds / (1 - thresholds)
    benefits = own.mean(gains * (risks[:, None] >= thresholds)), own.mean(gains)
    figures = own.mean(cases), 100 * area, curve, [thresholds, *benefits]
    found = ClassValidation(name, measured, count, *map(_rounded, figures))
    if not measured:
        return found
    bounds = roc.auc_interval(
        area, own.effective_count(cases > 0), own.effective_count(cases == 0), Z_95
    )
    # The weights add up to the effective sample size, which sets the intervals' width.
    sizes = (np.ones(count) if weights is None else weights) * own.effective_count() / count
    logits, ones = logit(risks.clip(1e-7, 1 - 1e-7)), np.ones((count, 1))
    return replace(
        found,
        auc_interval=_rounded(100 * np.array(bounds)),
        slope=_last_coefficient(np.c_[ones, logits], cases, sizes, 0.0),
        intercept=_last_coefficient(ones, cases, sizes, logits),  # with the slope held at 1
        calibration=_rounded(_bins(risks, cases, own)),
    )


def _last_coefficient(
    x: np.ndarray, cases: np.ndarray, sizes: np.ndarray, offset: Any
) -> list[float] | None:
    """Fits a logistic regression, and returns its last coefficient with Wald's interval.

    Returns None where the coefficient has no finite value.
    """

    def loss(weights: np.ndarray) -> float:
        return float(sizes @ np.logaddexp(0, (1 - 2 * cases) * (x @ weights + offset)))

    weights = np.zeros(x.shape[1])
    for _ in range(50):
        risks = expit(x @ weights + offset)
        information = x.T * (sizes * risks * (1 - risks)) @ x + 1e-9 * np.eye(len(weights))
        step = np.linalg.solve(information, x.T @ (sizes * (cases - risks)))
        weights = min((weights + step / 4**cut for cut in range(16)), key=loss)
        if np.abs(step).max() < 1e-7:
            break
    error = np.sqrt(np.linalg.inv(information)[-1, -1])
    if max(abs(weights[-1]), error) > LARGEST_COEFFICIENT:
        return None
    return _rounded(weights[-1] + np.array([0, -Z_95, Z_95]) * error)


def _bins(risks: np.ndarray, cases: np.ndarray, own: Predictions) -> np.ndarray:
    """Returns a calibration curve over bins of equal size, as (4, bins).

    The rows are the mean risk, the observed share of cases, and the ends of its Wilson interval.
    """
    parts = np.array_split(
        np.argsort(risks, kind="stable"), np.clip(len(risks) // SAMPLES_A_BIN, 1, MOST_BINS)
    )
    sizes = np.ones(len(risks)) if (weights := own.weights) is None else weights
    risk, share = np.array([np.average([risks[p], cases[p]], 1, sizes[p]) for p in parts]).T
    count = np.array([*map(own.effective_count, parts)])
    low, high = wilson_interval(share * count, count, Z_95)
    return np.array([risk, share, low.clip(0, share), high.clip(share, 1)])


def _rounded(values: Any) -> Any:
    return np.round(np.asarray(values, float), 4).tolist()
