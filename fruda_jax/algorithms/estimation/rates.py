"""The accuracy of a calibrated model, which depends on a class prior that no sample shows.

Where classes overlap, the model's confidence is its accuracy, once its intercepts suit the site's
event rate. So the estimate assumes a rate, says which, and says what it would be at others.
"""

from typing import NamedTuple

import numpy as np

from fruda_jax.algorithms.training import calibration

# At a site that differs, the log odds between the classes shrink by up to the share REGRESSION.
# HALF_SHIFT is the shift at which they shrink by half of that.
REGRESSION, HALF_SHIFT = 0.4, 0.1
OTHER_ODDS = 4.0  # the higher and lower event rates have the assumed odds times, and over, this


class AtRate(NamedTuple):
    rate: float  # the share of the class that `trust_scores.event_class` gives
    confidence: float


def dissimilarity(shift: float) -> float:
    """Maps a shift to a number from 0, for a site like the source, to 1."""
    return shift / (shift + HALF_SHIFT)


def assumed_prior(found: np.ndarray, prior: np.ndarray, overlap: float, shift: float) -> np.ndarray:
    """Returns the class prior to assume: between what the model has `found` and the source's.

    The more the classes overlap, the less the model can find, and the more the source's `prior`
    counts. At a site that differs the result is also less extreme, since an extreme rate at the
    source is seldom so elsewhere.
    """
    shares = (found + overlap / 2 * (prior - found)) ** (1 - REGRESSION * dissimilarity(shift))
    return shares / shares.sum()


def confidences(
    votes: np.ndarray, labels: np.ndarray, assumed: np.ndarray, at: int
) -> list[AtRate]:
    """Returns the mean probability of the `labels` at three rates of the class `at`.

    The rates are the assumed one, a lower and a higher.
    """
    logits, found = np.log(votes.astype(float) + 1e-9), []
    for odds in 1, 1 / OTHER_ODDS, OTHER_ODDS:
        prior = assumed * np.where(np.arange(len(assumed)) == at, odds, 1)
        risks = calibration.to_prior(logits, prior / prior.sum()).of_logits(logits)
        support = risks[np.arange(len(labels)), labels].mean()
        found.append(AtRate(float(prior[at] / prior.sum()), float(support)))
    return found
