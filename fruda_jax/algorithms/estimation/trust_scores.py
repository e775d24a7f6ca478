"""Trust in a classifier, from 0 to 1: by validation at its source, else by its estimate."""

from typing import NamedTuple

import numpy as np

from fruda_jax.algorithms.estimation import indicators, roc
from fruda_jax.runtime.intervals import Z_90

# The drop from the source's accuracy at which trust is 0, so that the usual threshold is a drop of
# ten points.
NO_TRUST_DROP = 0.125
RARE_OUTCOME = 0.8  # from this share of the commonest class on, trust follows the AUC
# Trust at the source rises from 0 to 1 as the low end of its AUC's range goes between these.
USELESS_AUC, USEFUL_AUC = 0.6, 0.75


class SourceScore(NamedTuple):
    """What a model is measured against: the labelled site that it stems from."""

    accuracy: float
    trust: float
    commonest: float  # the share of its commonest class
    auc: float = 0.0  # 0 where it is not known
    commonest_class: float = -1


def chance_corrected(balanced_accuracy: float, classes: int) -> float:
    """Rescales a balanced accuracy: 0 for guessing, under any class prior, and 1 for no error."""
    return max(0.0, (balanced_accuracy * classes - 1) / max(classes - 1, 1))


def trust_at_source(chance_corrected: float, counts: np.ndarray) -> float:
    """Returns the trust in a source's classifier, from its validated accuracy.

    It is low unless that accuracy is clearly above what chance gives with these class counts.
    """
    present = counts[counts > 0]
    luck = np.sqrt(np.mean(1 / present) / (len(present) * max(len(present) - 1, 1)))
    return float(np.clip(4 * (chance_corrected - Z_90 * luck), 0, 1))


def trust_in_ranking(auc: float | None, counts: np.ndarray) -> float:
    """Returns the trust that a source earns by its AUC if the outcome is rare, and otherwise 0.

    A good model may never predict a rare outcome as the likeliest class.
    """
    if auc is None or counts.max() < RARE_OUTCOME * counts.sum():
        return 0.0
    low = roc.auc_interval(auc, counts.sum() - counts.max(), counts.max(), Z_90)[0]
    return float(np.interp(low, [USELESS_AUC, USEFUL_AUC], [0, 1]))


def trust(
    accuracy: float, predicted_prior: np.ndarray, source: SourceScore, auc: float | None = None
) -> float:
    """Returns the trust in a classifier with this expected accuracy, at most that in its source.

    Trust falls with the loss against the source's accuracy, and as the predictions collapse to one
    class. With a rare outcome the loss is that of the AUC, and all samples may get the common
    class.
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
    """Returns the class whose share is the event rate: the rarer of two, else the commonest."""
    return int(prior[1] <= prior[0]) if len(prior) == 2 else int(prior.argmax())
