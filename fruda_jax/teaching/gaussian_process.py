"""What a few labels say about a model's mistakes at all the other samples.

A Gaussian process predicts the one-hot labels, with the model's probabilities as its mean. How far
the model is believed, and how labels carry, are averaged over by leave-one-out error, which has a
closed form (Rasmussen and Williams 2006, section 5.4.2).
"""

from typing import NamedTuple

import numpy as np

from fruda_jax.teaching.kernels import Kernels, gini

BELIEFS = np.array([0, 0.5, 1])  # the model's share in the mean; the rest is uniform
STRENGTHS = np.array([0.1, 1, 10, 100])  # the kernel's scales, relative to a noise variance of 1
# Each row weighs five kernels: a change of class prior, the three of `Kernels`, and a shift of the
# uncertain decision boundaries.
EXPLANATIONS = np.array(
    [[0.3, 1, 0, 0, 0], [0.3, 0, 1, 0, 0], [0.3, 0, 0, 1, 0], [0.3, 1, 1, 1, 0], [0, 0, 0, 0, 1]]
)
# Log priors in favour of the model and of weak kernels, so that a label or two cannot overturn it.
BELIEF_PRIOR, STRENGTH_PRIOR = 1.5, 0.3
# A few labels may all be fitted by luck, and a share of 0 has no logarithm.
LEAST_ERROR, LEAST_SHARE = 0.02, 0.005
# Log odds against a change, before any label. Labels of two classes agree by luck most easily.
RECALIBRATION_LUCK, CORRECTION_LUCK, LUCK_OF_TWO_CLASSES, LEAST_CREDENCE = 2.0, 3.0, 9.0, 0.02


class Corrected(NamedTuple):
    probabilities: np.ndarray  # (n, classes)
    left_out: np.ndarray  # (labels, classes): the leave-one-out probabilities


def correct(
    kernels: Kernels, probabilities: np.ndarray, rows: np.ndarray, truth: np.ndarray
) -> Corrected:
    """The model's `probabilities`, corrected by a Gaussian process on the labels at `rows`.

    `truth` holds those labels, as (labels, classes).
    """
    (count, classes), unsure = truth.shape, gini(probabilities)
    named, linear, cluster = (kernel[:, rows].astype(float) for kernel in kernels)
    borders = np.outer(unsure, unsure[rows]) * (1 + linear)
    columns = np.stack([np.ones_like(linear), named, linear, cluster, borders])

    # Axes: k kernels, b beliefs, m labels, c classes.
    coefficients = np.concatenate([strength * EXPLANATIONS for strength in STRENGTHS])
    inverses = np.linalg.inv(np.tensordot(coefficients, columns[:, rows], 1) + np.eye(count))
    residuals = truth - 1 / classes - BELIEFS[:, None, None] * (probabilities[rows] - 1 / classes)
    duals = inverses[:, None] @ residuals
    errors = duals / np.einsum("kmm->km", inverses)[:, None, :, None]

    squared = np.square(errors).sum(axis=3)
    log_prior = BELIEF_PRIOR * BELIEFS - STRENGTH_PRIOR * np.log(coefficients.max(axis=1))[:, None]
    weights = _weights(log_prior, squared.sum(axis=2), count)
    mean = 1 / classes + weights.sum(axis=0) @ BELIEFS * (probabilities - 1 / classes)
    by_kernel = np.tensordot(coefficients.T, np.einsum("kb,kbmc->kmc", weights, duals), 1)
    # A label must not vote for the explanation that is then tested on it.
    without = _weights(
        log_prior[..., None], squared.sum(axis=2, keepdims=True) - squared, count - 1
    )
    left_out = truth - np.einsum("kbm,kbmc->mc", without, errors)
    return Corrected(_shares(mean + (columns @ by_kernel).sum(axis=0)), _shares(left_out))


def credences(left_outs: list[np.ndarray], truth: np.ndarray, allowed: list[bool]) -> np.ndarray:
    """The weights of the model as it is, recalibrated, and corrected, by leave-one-out error.

    Twenty labels often favour a change by luck, and the more flexible change the more so.
    """
    count, classes = truth.shape
    errors = np.array([np.square(own - truth).sum() / count + LEAST_ERROR for own in left_outs])
    luck = 0, RECALIBRATION_LUCK, LUCK_OF_TWO_CLASSES if classes == 2 else CORRECTION_LUCK
    logs = count * np.array([0, 1, 1 - 1 / classes]) * np.log(errors[0] / errors) - luck
    weights = np.exp(np.where(allowed, logs - logs[np.array(allowed)].max(), -np.inf))
    weights *= weights > LEAST_CREDENCE
    return weights / weights.sum()


def _shares(scores: np.ndarray) -> np.ndarray:
    """Turns least-squares scores, which may leave [0, 1], into probabilities."""
    positive = scores.clip(LEAST_SHARE / scores.shape[1])
    return positive / positive.sum(axis=1, keepdims=True)


def _weights(log_prior: np.ndarray, squared_error: np.ndarray, count: int) -> np.ndarray:
    """Posterior weights over the first two axes, for Gaussian errors of unknown variance."""
    logs = log_prior - count / 2 * np.log(squared_error / max(count, 1) + LEAST_ERROR)
    weights = np.exp(logs - logs.max(axis=(0, 1)))
    return weights / weights.sum(axis=(0, 1))
