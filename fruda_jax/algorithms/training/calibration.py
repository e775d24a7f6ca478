"""Calibrates probabilities, by one slope on the logits and an offset for each class."""

from typing import NamedTuple

import numpy as np
from scipy.special import log_softmax, softmax

from fruda_jax.models.network import Tree

# A slope above 0 keeps the samples' order. Bisection finds it to four places.
FLATTEST, HALVINGS = 0.02, 14
# A share of 0 would need an infinite offset.
LEAST_SHARE, ITERATIONS = 1e-4, 200
# The standard deviations of the Gaussian priors in `to_labels`: of the slope about 1, and of an
# offset about 0.
SLOPE_DEVIATION, OFFSET_DEVIATION, NEWTON_STEPS = 0.3, 0.4, 12


class Recalibration(NamedTuple):
    """An affine map of the logits: logits -> slope * logits + offsets."""

    slope: float
    offsets: np.ndarray | float = 0.0

    def of_logits(self, logits: np.ndarray) -> np.ndarray:
        return softmax(self.slope * logits + self.offsets, axis=1)

    def of_classifier(self, classifier: Tree) -> Tree:
        slope = np.float32(self.slope)
        bias = slope * classifier["bias"] + np.asarray(self.offsets, np.float32)
        found = {"kernel": slope * classifier["kernel"], "bias": bias}
        if hidden := classifier.get("hidden"):
            found["hidden"] = {**hidden, "out": slope * hidden["out"]}
        return found


def to_confidence(
    logits: np.ndarray, confidence: float, prior: np.ndarray | None = None
) -> Recalibration:
    """Finds the slope (inverse temperature), of 1 at most, that gives this mean confidence.

    With a `prior`, the offsets also make the mean probabilities equal it.
    """

    def at(slope: float) -> Recalibration:
        return Recalibration(slope) if prior is None else to_prior(logits, prior, slope)

    low, high = FLATTEST, 1.0
    if at(high).of_logits(logits).max(axis=1).mean() <= confidence:
        return at(high)
    for _ in range(HALVINGS):
        middle = (low * high) ** 0.5
        is_too_sure = at(middle).of_logits(logits).max(axis=1).mean() > confidence
        low, high = (low, middle) if is_too_sure else (middle, high)
    return at(high)


def to_prior(
    logits: np.ndarray, prior: np.ndarray, slope: float = 1.0, weights: np.ndarray | None = None
) -> Recalibration:
    """Finds the offsets at which the mean probabilities equal `prior`, by iterative scaling."""
    goal, offsets = np.log(np.maximum(prior, LEAST_SHARE)), np.zeros(len(prior))
    for _ in range(ITERATIONS):
        found = np.average(Recalibration(slope, offsets).of_logits(logits), 0, weights)
        step = goal - np.log(found + 1e-30)
        offsets = offsets + step
        if np.ptp(step) < 1e-4:
            break
    return Recalibration(slope, offsets - offsets.mean())


def to_labels(logits: np.ndarray, labels: np.ndarray) -> tuple[Recalibration, np.ndarray]:
    """Fits the most probable recalibration to these labels, by Newton's method.

    Also returns each sample's approximate leave-one-out probabilities. The samples may have been
    chosen for labelling by their features, which biases nothing here, but not by their class.
    """
    classes, centred = logits.shape[1], log_softmax(logits, axis=1).clip(-30)
    centred = centred - centred.mean(axis=1, keepdims=True)
    truth, weights = np.eye(classes)[labels], np.append(1.0, np.zeros(classes))
    start, precision = (
        weights,
        np.append(SLOPE_DEVIATION, np.full(classes, OFFSET_DEVIATION)) ** -2.0,
    )

    def loss(weights: np.ndarray) -> float:
        logs = log_softmax(weights[0] * centred + weights[1:], axis=1)
        return float(precision @ np.square(weights - start) / 2 - (truth * logs).sum())

    for _ in range(NEWTON_STEPS):
        found = softmax(weights[0] * centred + weights[1:], axis=1)
        gradients = np.c_[((found - truth) * centred).sum(axis=1), found - truth]
        spread = centred - (found * centred).sum(axis=1, keepdims=True)
        hessian = np.diag(precision + np.append((found * spread**2).sum(), found.sum(axis=0)))
        hessian[1:, 1:] -= found.T @ found
        hessian[0, 1:] = hessian[1:, 0] = (found * spread).sum(axis=0)
        step = np.linalg.solve(hessian, gradients.sum(axis=0) + precision * (weights - start))
        weights = min((weights - step / 2**halved for halved in range(6)), key=loss)
    without = weights + np.linalg.solve(hessian, gradients.T).T  # one Newton step for each
    left_out = softmax(without[:, :1] * centred + without[:, 1:], axis=1)
    return Recalibration(max(float(weights[0]), FLATTEST), weights[1:]), left_out
