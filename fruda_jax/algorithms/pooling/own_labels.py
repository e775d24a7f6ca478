"""Adds a site's own labels to a pool, by comparing the pooled, its own and the combined model.

Each is judged on folds that it has not seen. A few hundred labels tell close rivals apart badly,
so the combined model is kept unless another is clearly better.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from scipy.special import log_softmax, softmax

from fruda_jax.algorithms.padding import Padded, pad_rows
from fruda_jax.algorithms.training import calibration, cross_validation, lbfgs, regressors
from fruda_jax.data.annotations import efficiency
from fruda_jax.data.continuous import fenced
from fruda_jax.models.label_scale import LabelScale
from fruda_jax.models.network import Tree, classify

POOLED, OWN, COMBINED = "pooled", "own", "combined"
CLEAR = 1.3  # a clear lead in held-out loss, in standard errors of the difference
# Penalties of the ridge about the pooled model, as `lbfgs.fit` takes them. The first is the usual
# one.
PENALTIES, STEPS = (8.0, 1.0, 0.1, 0.01), 60
RIDGES = 1.0, 0.1, 0.01, 1e-3, 1e-4, 1e-5  # the corresponding penalties for regression
# The calibration slopes that are tried on the pooled logits, and the prior standard deviation of a
# slope's logarithm.
SLOPES, SLOPE_DEVIATION = np.geomspace(1 / 8, 4, 16), 0.5
# The pseudo-count of the pooled model's predictions among the labels, so that no class is ruled
# out.
PRIOR_SAMPLES = 2.0


class LabelledRows(NamedTuple):
    features: np.ndarray  # in random order
    labels: np.ndarray
    weights: np.ndarray | None  # with the mean 1
    groups: np.ndarray | None

    @property
    def sizes(self) -> np.ndarray:
        return np.ones(len(self.labels)) if self.weights is None else self.weights


class Candidate(NamedTuple):
    classifier: Tree
    held_out: np.ndarray  # each sample's probabilities, or value, from a fit that had not seen it
    losses: np.ndarray  # each sample's held-out loss


class Choice(NamedTuple):
    name: str
    candidates: dict[str, Candidate]
    # Whether pooling beats the site's own model; None where the labels cannot tell.
    has_helped: bool | None


def of_classes(rng: np.random.Generator, pooled: Tree, data: LabelledRows) -> Choice:
    classes, samples = len(pooled["bias"]), Padded.of(data.features)
    features, one_hot = data.features.astype(float), np.eye(classes)[data.labels]
    logits = classify(pooled, features, np)
    folds = cross_validation.folds_of(data.labels, data.groups)
    soft = softmax(logits, axis=1) * PRIOR_SAMPLES / len(logits)

    def candidate(classifier: Tree, held_out: np.ndarray) -> Candidate:
        chances = held_out[np.arange(len(held_out)), data.labels[: len(held_out)]]
        return Candidate(classifier, held_out, -np.log(chances.clip(1e-6)))

    def fitted(sizes: np.ndarray) -> list[Tree]:
        goals = (one_hot + soft) * sizes[:, None]
        anchor = _recalibration(logits, goals).of_classifier(pooled)
        fits = [jax.tree.map(np.float32, anchor)]
        padded = pad_rows(goals, len(samples.real))
        for penalty in PENALTIES:
            fit = lbfgs.fit(fits[-1], fits[0], samples, padded, penalty, STEPS)
            fits.append(jax.device_get(fit))
        return fits

    def outputs(classifier: Tree) -> np.ndarray:
        return softmax(classify(classifier, features, np), axis=1)

    found = [candidate(*pair) for pair in _validated(fitted, outputs, data, folds)]
    own = None
    if np.count_nonzero(np.bincount(data.labels) >= cross_validation.FOLDS) > 1:
        own = candidate(
            *cross_validation.best_classifier(rng, *data[:2], classes, data.groups, data.weights)
        )
    return _chosen(found, own, data)


def of_numbers(pooled: Tree, data: LabelledRows, own: regressors.Regressor) -> Choice:
    """Chooses among the pooled, the site's own and the combined regressor.

    `own` is the site's own regressor, which may scale its columns differently.
    """
    scale, scores = LabelScale.of(pooled), regressors.scores_of(pooled, data.features)
    scale = scale.widened(data.labels)
    misses = fenced(scale.scores(data.labels)) - scores

    def fitted(sizes: np.ndarray) -> list[Tree]:
        ridges = np.array([1e9, *RIDGES])  # the first moves the offset alone
        kernels, biases = regressors.ridges(data.features, misses[:, None], sizes, ridges)
        kernels = (pooled["kernel"] + kernels).astype(np.float32)
        biases = (pooled["bias"] + biases).astype(np.float32)
        return [
            scale.into(pooled | {"kernel": kernel, "bias": bias})
            for kernel, bias in zip(kernels, biases, strict=True)
        ]

    def candidate(classifier: Tree, held_out: np.ndarray) -> Candidate:
        own_scale, count = LabelScale.of(classifier), len(held_out)
        goals, weights = own_scale.scores(data.labels[:count]), data.sizes[:count]
        own_scale = regressors.validated(own_scale, held_out, fenced(goals), weights)
        values = own_scale.values(held_out)
        losses = np.square(values - fenced(data.labels)[:count])
        return Candidate(own_scale.into(classifier), values, losses)

    folds = cross_validation.folds_of(np.zeros(len(scores), int), data.groups, regressors.FOLDS)
    pairs = _validated(fitted, lambda fit: regressors.scores_of(fit, data.features), data, folds)
    return _chosen(
        [candidate(*pair) for pair in pairs], candidate(own.classifier, own.held_out), data
    )


def _validated(
    fitted: Callable[[np.ndarray], list[Tree]],
    outputs: Callable[[Tree], np.ndarray],
    data: LabelledRows,
    folds: np.ndarray,
) -> list[tuple[Tree, np.ndarray]]:
    """Returns each model that `fitted` gives on all labels, with its cross-validated outputs."""
    whole = fitted(data.sizes)
    held_out = np.array([*map(outputs, whole)])
    for fold in np.unique(folds):
        found = np.array([*map(outputs, fitted(data.sizes * (folds != fold)))])
        held_out[:, folds == fold] = found[:, folds == fold]
    return [*zip(whole, held_out, strict=True)]


def _chosen(fits: list[Candidate], own: Candidate | None, data: LabelledRows) -> Choice:
    """Chooses the combined model, unless the pooled or the site's own model clearly beats it.

    `fits` holds the pooled model, and then the combined ones, the strongest penalty first.
    """
    pooled, combined, *freer = fits
    for other in freer:
        combined = other if _lead(other, combined, data) > CLEAR else combined
    found = {COMBINED: combined, POOLED: pooled} | ({OWN: own} if own else {})
    name = COMBINED
    for rival in found:
        name = rival if _lead(found[rival], found[name], data) > CLEAR else name
    lead = _lead(found[COMBINED if name == OWN else name], own, data) if own else 0.0
    return Choice(name, found, lead > 0 if abs(lead) > CLEAR else None)


def _lead(first: Candidate, second: Candidate, data: LabelledRows) -> float:
    """Returns by how many standard errors the first candidate's loss is below the second's."""
    count = min(len(first.losses), len(second.losses))
    gains, weights = second.losses[:count] - first.losses[:count], data.sizes[:count]
    cases = count if data.groups is None else len(np.unique(data.groups[:count]))
    error = gains.std() / np.sqrt(cases * efficiency(weights))
    return float(np.average(gains, weights=weights) / (error + 1e-12))


def _recalibration(logits: np.ndarray, goals: np.ndarray) -> calibration.Recalibration:
    """Returns the most probable slope, with offsets that match mean risks to observed rates."""
    sizes, prior = goals.sum(axis=1), goals.sum(axis=0) / goals.sum()

    def loss(own: calibration.Recalibration) -> float:
        misfit = -(goals * log_softmax(own.slope * logits + own.offsets, axis=1)).sum()
        return float(misfit + np.square(np.log(own.slope) / SLOPE_DEVIATION) / 2)

    return min((calibration.to_prior(logits, prior, slope, sizes) for slope in SLOPES), key=loss)
