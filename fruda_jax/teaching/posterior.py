"""The accuracy to expect of a taught model, though its labels were chosen and then trained on."""

from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv

from fruda_jax.algorithms.estimation import roc
from fruda_jax.algorithms.estimation.estimates import Estimate

CONFIDENCE_WORTH = 20  # the weight of the taught model's own confidence, as a number of labels
# A discount on the three estimates in `_tested`, which rest on the same labels and model.
OVERLAP = 0.6
# A cap on the effective number of labels: the model that is tested is not quite the one kept.
MOST_WORTH = 200
PERFECT = 0.005  # added to the upper end: a beta quantile never reaches 1, and a model can
UNASKED_WORTH = 0.5  # the weight of a label that was not asked for, relative to an asked one
# Fewer answers than this count for less as a fair sample of the site.
ENOUGH_ASKED = 10
# The standard deviation of an expected AUC from the true one, as docs/decisions.md measures it.
AUC_DEVIATION = 0.07
DEVIATIONS = 3.29  # the standard deviations across a 90% range


class Evidence(NamedTuple):
    confidence: float  # the taught model's mean confidence over the site
    support: float  # the mean probability that the corrected pseudo-labels give its predictions
    changed: float  # the share of the predictions that teaching changed
    # For each label:
    surplus: np.ndarray  # 1 if its leave-one-out prediction is right, less that one's support
    was_right: np.ndarray  # whether the untaught model had it right
    asked: np.ndarray
    answered: float  # the share of the asked samples that got a label
    picked: bool  # whether the other labels look unlike a random sample


def narrowed(before: Estimate, evidence: Evidence) -> Estimate:
    """The expected accuracy and its range after teaching, from the estimate `before`.

    Only asked labels narrow the range: people skip the hard samples, and may pick any.
    """
    loose, asked = _unasked(before, evidence), evidence.asked
    share = evidence.answered**2 * min(1, asked.sum() / ENOUGH_ASKED)
    if not share:
        return loose
    tight = _tested(before, evidence, asked, 1)
    return Estimate(*(share * a + (1 - share) * b for a, b in zip(tight, loose, strict=True)))


def tested_auc(before: float | None, left_out: np.ndarray, classes: np.ndarray) -> float | None:
    """The expected AUC, updated by a fair sample's leave-one-out AUC, in %.

    Each of the two is weighted by its precision.
    """
    members = classes[:, None] == np.arange(left_out.shape[1])
    if before is None or not len(classes) or (found := roc.mean_auc(left_out, members)) is None:
        return before
    most = members.sum(axis=0).max()
    error = roc.auc_error(np.clip(found, 0.1, 0.9), most, len(classes) - most)
    weight = AUC_DEVIATION**2 / (AUC_DEVIATION**2 + error**2)
    return round(float(before + weight * (100 * found - before)), 2)


def _tested(before: Estimate, evidence: Evidence, rows: np.ndarray, worth: float) -> Estimate:
    """A beta posterior from the labels, the model's confidence and the estimate without labels.

    The labels measure only how far the support is off, which depends little on whether they are
    easy or hard ones: the difference estimator of survey sampling.
    """
    count = rows.sum()
    measured = np.clip(evidence.support + evidence.surplus[rows].mean(), 0, 1)
    # The earlier estimate counts as far as the model is still the same, and the labels bear it out.
    spread = before.accuracy * (1 - before.accuracy) + 0.01
    refuted = max(0, (evidence.was_right[rows].mean() - before.accuracy) ** 2 - 2 * spread / count)
    variance = ((before.high - before.low) / DEVIATIONS) ** 2 + evidence.changed**2 + refuted
    worths = np.array([worth * count, CONFIDENCE_WORTH, spread / (variance + 1e-4)])
    mean = worths @ [measured, evidence.confidence, before.accuracy] / worths.sum()
    total = min(OVERLAP * worths.sum(), MOST_WORTH)
    low, high = betaincinv(total * mean + 0.5, total * (1 - mean) + 0.5, [0.05, 0.95])
    return Estimate(mean, min(low, mean), min(1, max(high + PERFECT, mean)))


def _unasked(before: Estimate, evidence: Evidence) -> Estimate:
    """An estimate whose range holds whether the labels are a fair sample or uninformative."""
    fair = _tested(before, evidence, np.ones_like(evidence.asked), UNASKED_WORTH)
    # Labels that are all mistakes may have turned right predictions into wrong ones.
    lost = evidence.changed * (evidence.picked or not evidence.was_right.any())
    low = max(0, min(fair.low, before.low - lost))
    high = min(1, max(fair.high, before.high + evidence.changed * evidence.picked))
    return Estimate(before.accuracy if evidence.picked else fair.accuracy, low, high)
