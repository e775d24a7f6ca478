"""The classifier of a labelled site, chosen and calibrated by cross-validation there alone."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from fruda_jax.algorithms.padding import Padded, pad_rows
from fruda_jax.algorithms.training import lbfgs
from fruda_jax.algorithms.training.calibration import Recalibration
from fruda_jax.data.annotations import efficiency
from fruda_jax.models.network import Tree

# Each fold costs a fit for each penalty, and more samples than this hardly change the choice.
FOLDS, MOST_VALIDATED = 3, 4096
PENALTIES = 10.0, 1.0, 0.1, 0.01, 0.001  # each fit starts from the one before
# Few L-BFGS steps are needed, since each fit starts from that of the penalty before it.
LINEAR_STEPS = 30
# One small layer, with one penalty. Wide features are mostly separable without it.
HIDDEN_UNITS, HIDDEN_PENALTY, HIDDEN_STEPS, WIDEST_FOR_HIDDEN = 32, 0.03, 120, 512
# A hidden layer carries over to other sites less well, so it must win clearly at the source.
# The gain in accuracy that it needs, which must also exceed three standard errors.
CLEAR_GAIN = 0.04
# With more columns and no more rows than these, a QR decomposition repays its cost.
VERY_WIDE, MOST_SPANNING = 8192, 1024
SCALES = np.geomspace(1 / 4, 32, 22, dtype=np.float32)  # inverse temperatures


class Validated(NamedTuple):
    classifier: Tree
    probabilities: np.ndarray  # held-out predictions for the first samples


class _Trial(NamedTuple):
    start: Tree  # one fold's fit
    penalty: float
    steps: int
    scale: float
    loss: float
    probabilities: np.ndarray


def best_classifier(
    rng: np.random.Generator,
    features: np.ndarray,
    labels: np.ndarray,
    classes: int,
    groups: np.ndarray | None = None,
    weights: np.ndarray | None = None,
) -> Validated:
    """Chooses a classifier by cross-validation, fits it to all samples, and calibrates it.

    The samples must be in random order. Those of one group stay in one fold. Any `weights` have the
    mean 1.
    """
    may_bend, basis = features.shape[1] <= WIDEST_FOR_HIDDEN, None
    if features.shape[1] > VERY_WIDE and len(features) <= MOST_SPANNING:
        from scipy.linalg import qr  # slow to import, and every run loads this file

        # The kernel lies in the rows' span, and L-BFGS takes the same steps in any basis of that.
        basis, triangle = qr(np.asarray(features).T, mode="economic", check_finite=False)
        features = triangle.T
    width, one_hot = features.shape[1], np.eye(classes, dtype=np.float32)[labels]
    most = max(MOST_VALIDATED, 16 * classes)
    if weights is not None:
        one_hot, weights = one_hot * weights.astype(np.float32)[:, None], weights[:most]
    data = Padded.of(features[:most]), one_hot[:most], folds_of(labels[:most], groups)
    blank = {"kernel": np.zeros((width, classes), "f4"), "bias": np.zeros(classes, "f4")}
    best = _validate(blank, *data, PENALTIES, LINEAR_STEPS)
    right = best.probabilities.argmax(axis=1) == labels[:most]
    if may_bend and np.average(right, weights=weights) < 1 - 1.25 * CLEAR_GAIN:
        hidden = first_hidden(rng, width, classes)
        rival = _validate({**blank, "hidden": hidden}, *data, [HIDDEN_PENALTY], HIDDEN_STEPS)
        gains = np.float32(rival.probabilities.argmax(axis=1) == labels[:most]) - right
        cases = len(gains if groups is None else np.unique(groups[:most]))
        gain, spread = np.average(gains, weights=weights), gains.std()
        if gain > max(CLEAR_GAIN, 3 * spread / (cases * efficiency(weights)) ** 0.5):
            best = rival
    samples = Padded.of(features)
    zero = jax.tree.map(np.zeros_like, best.start)
    fitted = lbfgs.fit(
        best.start,
        zero,
        samples,
        pad_rows(one_hot, len(samples.real)),
        best.penalty,
        2 * best.steps,
    )
    fitted = jax.device_get(fitted)
    if basis is not None:
        fitted["kernel"] = basis @ fitted["kernel"]
    return Validated(Recalibration(best.scale).of_classifier(fitted), best.probabilities)


def first_hidden(rng: np.random.Generator, width: int, outputs: int) -> Tree:
    return {
        "kernel": np.float32(rng.normal(size=(width, HIDDEN_UNITS)) / width**0.5),
        "bias": np.float32(rng.normal(size=HIDDEN_UNITS)),
        "out": np.float32(rng.normal(size=(HIDDEN_UNITS, outputs)) / HIDDEN_UNITS),
    }


def hidden_shapes(width: int, outputs: int, units: int = HIDDEN_UNITS) -> Tree:
    shapes = {"kernel": (width, units), "bias": (units,), "out": (units, outputs)}
    return {name: jax.ShapeDtypeStruct(shape, np.float32) for name, shape in shapes.items()}


def folds_of(labels: np.ndarray, groups: np.ndarray | None, count: int = FOLDS) -> np.ndarray:
    """Returns each sample's fold, stratified by class.

    A group stays in one fold, and goes with the class of its first sample.
    """
    own = np.arange(len(labels))
    if groups is not None and len(np.unique(groups[: len(labels)])) >= count:
        own = groups[: len(labels)]
    _, firsts, inverse = np.unique(own, return_index=True, return_inverse=True)
    folds = np.empty(len(firsts), int)
    folds[np.lexsort((firsts, labels[firsts]))] = np.arange(len(firsts)) % count
    return folds[inverse]


def _validate(
    start: Tree,
    samples: Padded,
    labels: np.ndarray,
    folds: np.ndarray,
    penalties: Sequence[float],
    steps: int,
) -> _Trial:
    """Returns the trial of the penalty whose calibrated held-out predictions are best."""
    count, zero = len(labels), jax.tree.map(np.zeros_like, start)
    fits, trials = [start] * FOLDS, []
    for penalty in penalties:
        logits = np.empty_like(labels)
        for fold in range(FOLDS):
            seen = pad_rows(labels * (folds != fold)[:, None], len(samples.real))
            fits[fold] = lbfgs.fit(fits[fold], zero, samples, seen, penalty, steps)
            predicted = np.asarray(lbfgs.predict(fits[fold], samples, log=True))[:count]
            logits[folds == fold] = predicted[folds == fold]
        trials.append(_Trial(fits[0], penalty, steps, *_calibrated(logits, labels)))
    return min(trials, key=lambda trial: trial.loss)


def _calibrated(logits: np.ndarray, labels: np.ndarray) -> tuple[float, float, np.ndarray]:
    """Returns the best inverse temperature, with the loss and the probabilities under it.

    The sum of a row of `labels` is that sample's weight.
    """
    count, classes = labels.shape
    # The labels are smoothed as in Platt's scaling: n right answers do not prove certainty.
    goal = (count * labels + labels.sum(axis=1, keepdims=True)) / (count + classes)

    def at(scale: float) -> tuple[float, float, np.ndarray]:
        scaled = scale * (logits - logits.max(axis=1, keepdims=True))
        logs = scaled - np.log(np.exp(scaled).sum(axis=1, keepdims=True))
        return scale, -(goal * logs).sum() / count, np.exp(logs)

    return min(map(at, SCALES), key=lambda outcome: outcome[1])
