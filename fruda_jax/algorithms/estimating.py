"""A model's expected accuracy at a site with no labels, and the trust that follows from it.

    expected = start * exp(-sum of weight * sign)

The start is the accuracy that was validated at the source; for a trained encoder, its confidence.
The signs of signals.py are for what that misses, and benchmarks/estimates.py fits their weights.
Faults in the site's data, and predictions of one class, then cap the estimate and widen its range.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from fruda_jax.algorithms import ranking
from fruda_jax.models.label_scale import Z

Signals = dict[str, float]  # "start", "mix_gap", "samples", and some of those that `expected` names

WEIGHTS = {
    # Of the vote:
    "conflict": 5.4,
    "lean": 0.37,
    "blur": 0.6,  # not fitted: no real set has a site that is all noise
    # Of a trained encoder, and of an unadapted one:
    "strangers": 4.3,
    "rote": 0.7,
    "misfit": 3.0,
}
# Each end of the range lies this far off: a constant, and shares of the error and of the mix's gap.
BELOW, ABOVE = (0.02, 0.5, 0.35), (0.0, 0.4, 0.4)
LARGEST_ERROR = 0.35  # beyond it, the estimate grows no less sure
MOST_UNFAMILIAR = 0.5  # more is a shift of the whole site, which the moves may undo
NO_TRUST_DROP = 0.125  # below the source's accuracy, so that the usual threshold is ten points
RARE_OUTCOME = 0.8  # where the commonest class has this share, trust follows the ranking
USELESS_AUC, USEFUL_AUC = 0.6, 0.75  # at home, at the low end of its range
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
    auc: float = 0.0  # 0 where it is not known
    commonest_class: float = -1


def expected(signals: Signals, weights: Mapping[str, float] = WEIGHTS) -> Estimate:
    doubt = sum(weight * signals.get(name, 0.0) for name, weight in weights.items())
    accuracy = signals["start"] * float(np.exp(-doubt))
    if "blind_rows" in signals:
        return _blinded(_ranged(accuracy, signals), signals)
    return _ranged(accuracy, signals)


def _ranged(accuracy: float, signals: Signals) -> Estimate:
    parts = 1.0, min(1 - accuracy, LARGEST_ERROR), signals["mix_gap"]
    noise = Z * np.sqrt((accuracy * (1 - accuracy) + 1 / signals["samples"]) / signals["samples"])
    below, above = (float(np.hypot(np.dot(side, parts), noise)) for side in (BELOW, ABOVE))
    estimate = Estimate(accuracy, max(0.0, accuracy - below), min(1.0, accuracy + above))
    # If all get one class, either the site is so, or the model is right as often as that class is.
    collapse = signals.get("one_class", 0.0) * max(0.0, accuracy - signals.get("its_share", 1.0))
    estimate = _or_else(estimate, accuracy - collapse)
    # Rows that lie far from every class are taken to be wrong. The signs may have seen them too.
    familiar = 1 - min(signals.get("unfamiliar", 0.0), MOST_UNFAMILIAR)
    loss = max(0.0, estimate.accuracy - familiar * signals["start"])
    return Estimate(estimate.accuracy - loss, max(0.0, estimate.low - loss), estimate.high)


def _or_else(estimate: Estimate, worse: float) -> Estimate:
    """Halfway to an accuracy that is as likely, with a range that holds both."""
    loss = estimate.accuracy - worse
    return Estimate(worse + loss / 2, max(0.0, estimate.low - loss), estimate.high)


def _blinded(estimate: Estimate, signals: Signals) -> Estimate:
    """Where a telling column is empty or in question, the lead over guessing shrinks."""
    kept = _sight(signals)
    lead = max(0.0, signals["start"] - signals["commonest"])
    most = float(signals["start"] - (1 - kept) * lead)
    loss, accuracy = max(0.0, estimate.accuracy - most), min(estimate.accuracy, most)
    if signals["is_open"]:  # the column may be right after all, or worse than empty
        misled = 2 * lead * signals["blind_rows"] * signals["blind_weight"]
        return Estimate(accuracy, max(0.0, estimate.low - misled), estimate.high)
    return Estimate(accuracy, max(0.0, estimate.low - 1.25 * loss), estimate.high - loss / 2)


def _sight(signals: Signals) -> float:
    blind = signals.get("blind_rows", 0.0) * (1 - np.sqrt(1 - signals.get("blind_weight", 0.0)))
    return float(1 - blind)


def expected_auc(implied: float, at_home: float | None, signals: Signals, classes: int) -> float:
    """`implied` is that which calibrated probabilities give if they stand in for the labels.

    Signs of error cut its lead over chance. One wrong class among many changes little of a ranking.
    """
    start = implied if at_home is None else (2 * implied + at_home) / 3
    doubt = sum(w * signals.get(name, 0.0) for name, w in WEIGHTS.items() if name != "lean")
    kept = np.exp(-doubt) * (1 - min(signals.get("unfamiliar", 0.0), MOST_UNFAMILIAR))
    return float(0.5 + (start - 0.5) * _sight(signals) * kept ** (1 / (classes - 1)))


def after_training(before: float) -> float:
    """DILS mends a model that is mostly right, and entrenches one that is mostly wrong."""
    return before**2 / (before**2 + (1 - before) ** 2)


def counted(right: float, count: int) -> Estimate:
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


def one_class(predicted_mix: np.ndarray, commonest: float) -> float:
    """1 if all samples get one class, and 0 once a few get another."""
    others = (1 - predicted_mix.max()) / (FEWEST_OTHERS * (1 - commonest) + 1e-9)
    return float(np.clip(1 - others, 0, 1))


def trust_in_ranking(auc: float | None, counts: np.ndarray) -> float:
    """At home, with a rare outcome. A good model may then never call it the likeliest."""
    if auc is None or counts.max() < RARE_OUTCOME * counts.sum():
        return 0.0
    low = ranking.auc_interval(auc, counts.sum() - counts.max(), counts.max(), Z)[0]
    return float(np.interp(low, [USELESS_AUC, USEFUL_AUC], [0, 1]))


def trust(
    accuracy: float, predicted_mix: np.ndarray, home: Standard, auc: float | None = None
) -> float:
    """It falls with the loss against the source's accuracy, and as all samples get one class.

    With a rare outcome the loss is of the AUC, and all may get the common class.
    """
    kept, collapse = (
        1 - (home.accuracy - accuracy) / NO_TRUST_DROP,
        one_class(predicted_mix, home.commonest),
    )
    if auc is not None and home.auc and home.commonest >= RARE_OUTCOME:
        kept = 1 - (home.auc - auc) / NO_TRUST_DROP
        collapse *= int(predicted_mix.argmax()) != home.commonest_class
    return float(np.clip(min(kept, 1 - collapse), 0, home.trust))


def uncertainty(probabilities: np.ndarray) -> float:
    return float(np.mean(1 - probabilities.max(axis=1)))
