"""What can be seen of a classifier's errors without labels. `prior` is the labelled site's."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

# Of Sinkhorn's iteration. At this temperature its cost is within 0.01 of the exact assignment's.
TEMPERATURE, ITERATIONS, MOST_ASSIGNED = 0.05, 60, 1024
MISPLACED = 2.0  # times its uncertainty: what a model can misplace. A wider gap is real skew
CLEAR_GAPS, NO_GAPS = 0.75, 0.95  # the uncertainty on the samples, over that on one Gaussian
SLIGHT_SHIFT = 0.02  # what chance leaves between two samples of a hundred
AMPLE = 50  # samples a class, from which an encoder no longer learns them by heart
# A class is sound if this share of it had its label before. A small one is shrunk to the mean.
FULL_CORE, PSEUDO_COUNT = 0.4, 5.0
MOST_SPARED = 0.1  # of the samples: one class in ten
# A rival labelling that cuts the first share of edges is as good as the hop's; the second, none.
CLEAN_CUT, ROUGH_CUT = 0.09, 0.14
FEWEST_OTHERS = 0.05  # of their share at the source: predictions with fewer are of one class


@dataclass(frozen=True)
class Indicators:
    """All that an estimate is made from. A function below explains each one of its name."""

    base_accuracy: float
    samples: float
    prior_gap: float = 0.0  # the total variation between the predicted classes and the prior
    collapse: float = 0.0
    top_class_prior: float = 1.0  # of the class that is predicted most
    doubt: float = 0.0  # the standard error that a packet's noise gives the source's accuracy
    # Of the vote:
    vote_disagreement: float = 0.0
    lost_support: float = 0.0
    gap_in_doubt: float = 0.0  # the `prior_gap`, as far as no clear clusters bear it out
    lost_separation: float = 0.0
    implied_auc: float | None = None  # if its probabilities stood in for the labels
    # Where classes overlap, as in rates.py:
    overlap: float = 0.0  # at the source: its errors, over those of guessing the commonest class
    confidence: float = 0.0  # calibrated, at the assumed rate
    rate_swing: float = 0.0  # by how much that changes at another rate, as far as one is likely
    # Of a trained encoder, and of an unadapted one:
    relabelled_share: float = 0.0
    memorisation: float = 0.0
    transport_cost: float = 0.0
    # Of the site's columns, as in data/findings.py:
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
        """Another version's record may lack some, and hold others."""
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
    """`base` was validated at the source. `blur` is near 0 where the borders run through gaps."""
    seen = of_prior(base, len(labels), predicted_prior(labels), prior)
    support = float(votes[np.arange(len(labels)), labels.argmax(axis=1)].mean())
    return with_support(seen, support, blur)


def with_support(seen: Indicators, support: float, blur: float = 1.0) -> Indicators:
    """`support` is the mean probability that the vote gives the final labels.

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
    """`before` holds the collaborator's classes, and `rival` the result's under the prior.

    Merged classes look like skew. But they part cleanly, whereas skew must `cut` through clusters.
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
    """1 if all samples get one class, and 0 once a few get another."""
    others = (1 - predicted.max()) / (FEWEST_OTHERS * (1 - commonest) + 1e-9)
    return float(np.clip(1 - others, 0, 1))


def lost_separation(own: float, on_gaussian: float, at_source: float, labels: np.ndarray) -> float:
    """Near 1 where classes that stand apart at the source leave no gaps here.

    The first three are uncertainties: on the samples, on one Gaussian in their place, and there.
    """
    lost = np.interp(own / (on_gaussian + 1e-6), [CLEAR_GAPS, NO_GAPS], [0, 1])
    apart = max(0.0, 1 - at_source / (on_gaussian + 1e-6))
    others = min(1.0, 4 * (1 - predicted_prior(labels).max()))  # one class has no gaps to lose
    return float(lost * apart * others) ** 2


def relabelled_share(before: np.ndarray, after: np.ndarray, classes: int) -> float:
    """The share of the samples in classes that did not grow from a core that had the label.

    The worst class is spared, since the others leave it a single label.
    """
    sizes = np.bincount(after, minlength=classes)
    kept = np.bincount(after[before == after], minlength=classes)
    cores = (kept + PSEUDO_COUNT * kept.sum() / len(after)) / (sizes + PSEUDO_COUNT)
    shares = sizes / len(after) * np.maximum(1 - cores / FULL_CORE, 0)
    return float(shares.sum() - min(shares.max(), MOST_SPARED))


def memorisation(samples: int, classes: int, accuracy_before: float) -> float:
    """Few samples are learnt by heart, so a model grows sure of them and keeps its errors."""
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
    """From 0, where chance could explain the shift, to 1."""
    return shift**2 / (shift**2 + SLIGHT_SHIFT**2)


def predicted_prior(probabilities: np.ndarray) -> np.ndarray:
    counts = np.bincount(probabilities.argmax(axis=1), minlength=probabilities.shape[1])
    return counts / len(probabilities)


def uncertainty(probabilities: np.ndarray) -> float:
    return float(np.mean(1 - probabilities.max(axis=1)))
