"""Trust in a classifier, from 0 to 1: by validation at its source, else by its estimate."""

from typing import NamedTuple

import numpy as np

from fruda_jax.algorithms.estimation import indicators, roc
from fruda_jax.models.label_scale import Z

NO_TRUST_DROP = 0.125  # below the source's accuracy, so that the usual threshold is ten points
RARE_OUTCOME = 0.8  # where the commonest class has this share, trust follows the ranking
USELESS_AUC, USEFUL_AUC = 0.6, 0.75  # at the source, at the low end of its range


class SourceScore(NamedTuple):
    """What a model is measured against: the labelled site that it stems from."""

    accuracy: float
    trust: float
    commonest: float  # the share of its commonest class
    auc: float = 0.0  # 0 where it is not known
    commonest_class: float = -1


def chance_corrected(balanced_accuracy: float, classes: int) -> float:
    """0 for guessing, whatever the class prior, and 1 for no error."""
    return max(0.0, (balanced_accuracy * classes - 1) / max(classes - 1, 1))


def trust_at_source(chance_corrected: float, counts: np.ndarray) -> float:
    """Low unless the validated accuracy is clearly more than luck gives with these class counts."""
    present = counts[counts > 0]
    luck = np.sqrt(np.mean(1 / present) / (len(present) * max(len(present) - 1, 1)))
    return float(np.clip(4 * (chance_corrected - Z * luck), 0, 1))


def trust_in_ranking(auc: float | None, counts: np.ndarray) -> float:
    """At the source, with a rare outcome. A good model may then never call it the likeliest."""
    if auc is None or counts.max() < RARE_OUTCOME * counts.sum():
        return 0.0
    low = roc.auc_interval(auc, counts.sum() - counts.max(), counts.max(), Z)[0]
    return float(np.interp(low, [USELESS_AUC, USEFUL_AUC], [0, 1]))


def trust(
    accuracy: float, predicted_prior: np.ndarray, source: SourceScore, auc: float | None = None
) -> float:
    """It falls with the loss against the source's accuracy, and as all samples get one class.

    With a rare outcome the loss is of the AUC, and all may get the common class.
    """
    kept, collapse = (
        1 - (source.accuracy - accuracy) / NO_TRUST_DROP,
        indicators.collapse(predicted_prior, source.commonest),
    )
    if auc is not None and source.auc and source.commonest >= RARE_OUTCOME:
        kept = 1 - (source.auc - auc) / NO_TRUST_DROP
        collapse *= int(predicted_prior.argmax()) != source.commonest_class
    return float(np.clip(min(kept, 1 - collapse), 0, source.trust))


def event_class(prior: np.ndarray) -> int:
    """Whose share is the rate: the rarer of two classes, and the commonest of more."""
    return int(prior[1] <= prior[0]) if len(prior) == 2 else int(prior.argmax())
