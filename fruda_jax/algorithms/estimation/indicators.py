"""Indicators of a classifier's errors that need no labels.

Throughout, `prior` is the labelled site's class prior.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

# Settings of Sinkhorn's iteration. At this temperature its cost is within 0.01 of the exact
# assignment's.
TEMPERATURE, ITERATIONS, MOST_ASSIGNED = 0.05, 60, 1024
# A model can misplace at most this multiple of its uncertainty. A larger change in the class prior
# is real.
MISPLACED = 2.0
# The uncertainty on the samples over that on one Gaussian, where clusters are clearly apart and
# where they are not apart at all.
CLEAR_GAPS, NO_GAPS = 0.75, 0.95
SLIGHT_SHIFT = 0.02  # the shift that chance leaves between two samples of a hundred rows
AMPLE = 50  # samples per class, from which an encoder no longer memorises them
# A predicted class is sound if FULL_CORE of its samples had that label before training. The
# pseudo-count shrinks a small class's share towards the mean.
FULL_CORE, PSEUDO_COUNT = 0.4, 5.0
# The largest share of the samples that `relabelled_share` excuses: one class in ten.
MOST_SPARED = 0.1
# A rival labelling counts as much as the hop's if its cost in cut edges between neighbours is at
# most CLEAN_CUT, and not at all from ROUGH_CUT on.
CLEAN_CUT, ROUGH_CUT = 0.09, 0.14
# Predictions have collapsed to one class if the other classes keep less than this part of their
# share at the source.
FEWEST_OTHERS = 0.05


@dataclass(frozen=True)
class Indicators:
    """All that an accuracy estimate is made from.

    Where a function below has a field's name, it explains that field.
    """

    base_accuracy: float
    samples: float
    prior_gap: float = 0.0  # the total variation between the predicted classes and the prior
    collapse: float = 0.0
    top_class_prior: float = 1.0  # the prior of the class that is predicted most
    doubt: float = 0.0  # the standard error that a packet's noise gives the source's accuracy
    # Indicators of the vote:
    vote_disagreement: float = 0.0
    lost_support: float = 0.0
    gap_in_doubt: float = 0.0  # the `prior_gap`, as far as no clear clusters bear it out
    lost_separation: float = 0.0
    implied_auc: float | None = None  # the AUC if the vote's probabilities were the labels
    # Where classes overlap, as in rates.py:
    overlap: float = 0.0  # at the source: its errors, over those of guessing the commonest class
    confidence: float = 0.0  # the mean calibrated confidence, at the assumed event rate
    # The change in `confidence` at another event rate, scaled by how likely another is.
    rate_swing: float = 0.0
    # Indicators of a trained encoder, and of an unadapted one:
    relabelled_share: float = 0.0
    memorisation: float = 0.0
    transport_cost: float = 0.0
    # Faults in the site's columns, as in data/findings.py:
    unfamiliar: float = 0.0
    blind_rows: float = 0.0
    blind_weight: float = 0.0
    has_open_question: bool = False
    commonest: float = 0.0  # the accuracy of guessing, which a blind model falls to

    def at_most(self, accuracy: float) -> "Indicators":
        base, confidence = min(self.base_accuracy, accuracy), min(self.confidence, accuracy)
        return replace(self, base_accuracy=base, confidence=confidence)

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any]) -> "Indicators":
        """Reads a stored record. Another version's record may lack fields, or hold others."""
        known = {item.name: stored[item.name] for item in fields(cls) if item.name in stored}
        return replace(cls(0.0, 1.0), **known)


def of_prior(base: float, samples: float, predicted: np.ndarray, prior: np.ndarray) -> Indicators:
    return Indicators(
        base,
        samples,
        prior_gap=float(np.abs(predicted - prior).sum() / 2),
        collapse=collapse(predicted, float(prior.max())),
        top_class_prior=float(prior[predicted.argmax()]),
    )


def _of_confidence(probabilities: np.ndarray, prior: np.ndarray) -> Indicators:
    confidence = float(probabilities.max(axis=1).mean())
    return of_prior(confidence, len(probabilities), predicted_prior(probabilities), prior)


def of_unadapted(probabilities: np.ndarray, prior: np.ndarray) -> Indicators:
    seen = _of_confidence(probabilities, prior)
    most = MISPLACED * (1 - seen.base_accuracy)
    return replace(seen, transport_cost=min(transport_cost(probabilities, prior), most))


def of_vote(
    labels: np.ndarray, votes: np.ndarray, prior: np.ndarray, base: float, blur: float = 1.0
) -> Indicators:
    """Returns the indicators of a vote, from its final soft `labels` and the `votes` before EM.

    `base` is the accuracy that was validated at the source. `blur` is near 0 where the decision
    boundaries run through low-density regions.
    """
    seen = of_prior(base, len(labels), predicted_prior(labels), prior)
    support = float(votes[np.arange(len(labels)), labels.argmax(axis=1)].mean())
    return with_support(seen, support, blur)


def with_support(seen: Indicators, support: float, blur: float = 1.0) -> Indicators:
    """Adds the indicators that rest on `support`, the vote's mean probability of the final labels.

    A skewed site has another prior, and at a shifted one the support falls below the source's
    accuracy. Either alone is harmless, and so are both where the classes stand apart here too.
    """
    lost, gap = max(0.0, seen.base_accuracy - support), seen.prior_gap * min(1.0, blur)
    return replace(seen, lost_support=lost, gap_in_doubt=gap, vote_disagreement=lost * gap)


def of_training(
    before: np.ndarray,
    probabilities: np.ndarray,
    rival: np.ndarray,
    cut: float,
    prior: np.ndarray,
    accuracy_before: float,
) -> Indicators:
    """Returns the indicators of a model whose encoder has been trained at the target.

    `before` holds the classes that the collaborator's model predicts, and `rival` those of the
    trained model when it is held to the prior. `cut` is that rival's cost in edges between
    neighbours. Merged classes look like a skewed class prior. But they part cleanly, whereas the
    rival must cut through clusters where the skew is real.
    """
    own, others = (
        relabelled_share(before, after, len(prior))
        for after in (probabilities.argmax(axis=1), rival)
    )
    return replace(
        _of_confidence(probabilities, prior),
        relabelled_share=float(np.interp(cut, [CLEAN_CUT, ROUGH_CUT], [max(own, others), own])),
        memorisation=memorisation(len(before), len(prior), accuracy_before),
    )


def collapse(predicted: np.ndarray, commonest: float) -> float:
    """Returns 1 if all samples are given one class, falling to 0 once a few are given another."""
    others = (1 - predicted.max()) / (FEWEST_OTHERS * (1 - commonest) + 1e-9)
    return float(np.clip(1 - others, 0, 1))


def lost_separation(own: float, on_gaussian: float, at_source: float, labels: np.ndarray) -> float:
    """Returns nearly 1 where classes that stand apart at the source form no separate clusters here.

    The first three arguments are uncertainties: on the site's samples, on one Gaussian fitted to
    them, and at the source.
    """
    lost = np.interp(own / (on_gaussian + 1e-6), [CLEAR_GAPS, NO_GAPS], [0, 1])
    apart = max(0.0, 1 - at_source / (on_gaussian + 1e-6))
    # One class has no separation to lose.
    others = min(1.0, 4 * (1 - predicted_prior(labels).max()))
    return float(lost * apart * others) ** 2


def relabelled_share(before: np.ndarray, after: np.ndarray, classes: int) -> float:
    """Returns the share of the samples whose predicted class has too few that had its label before.

    Such a class did not grow from a core with that label. The worst class is excused, since the
    other classes leave it a single label.
    """
    sizes = np.bincount(after, minlength=classes)
    kept = np.bincount(after[before == after], minlength=classes)
    cores = (kept + PSEUDO_COUNT * kept.sum() / len(after)) / (sizes + PSEUDO_COUNT)
    shares = sizes / len(after) * np.maximum(1 - cores / FULL_CORE, 0)
    return float(shares.sum() - min(shares.max(), MOST_SPARED))


def memorisation(samples: int, classes: int, accuracy_before: float) -> float:
    """Returns how far a model is likely to have memorised its errors.

    With few samples per class, a model grows confident of their pseudo-labels, right or wrong.
    """
    return max(0.0, 1 - samples / (AMPLE * classes)) * (1 - accuracy_before)


def transport_cost(probabilities: np.ndarray, prior: np.ndarray) -> float:
    """The confidence that is lost when the samples must be dealt to the classes by this prior.

    It is an optimal transport's cost, as in Lu et al. 2023, found by Sinkhorn's iteration.
    """
    rows = probabilities[:MOST_ASSIGNED].astype(float)
    kernel, factors = np.exp(rows / TEMPERATURE), np.ones(len(prior))
    for _ in range(ITERATIONS):
        factors = (prior + 1e-9) / ((1 / (kernel @ factors)) @ kernel)
    plan = kernel * factors / (kernel @ factors)[:, None]
    return float(np.mean(rows.max(axis=1) - (plan * rows).sum(axis=1)))


def differs(shift: float) -> float:
    """Maps a shift to a number from 0, where chance could explain it, to 1."""
    return shift**2 / (shift**2 + SLIGHT_SHIFT**2)


def predicted_prior(probabilities: np.ndarray) -> np.ndarray:
    counts = np.bincount(probabilities.argmax(axis=1), minlength=probabilities.shape[1])
    return counts / len(probabilities)


def uncertainty(probabilities: np.ndarray) -> float:
    return float(np.mean(1 - probabilities.max(axis=1)))
