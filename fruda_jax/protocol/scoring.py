"""A model's figures on a site's own labels. They are only reported: nothing is decided by them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fruda_jax.algorithms import external_validation, ranking
from fruda_jax.models.network import Model, Network
from fruda_jax.protocol import inference
from fruda_jax.protocol.splits import Labelled
from fruda_jax.runs.checkpoints import Kept

MEASURED = ("accuracy", "balanced_accuracy", "accuracy_commonest", "auc", "log_loss", "recall")
SMALLEST_PROBABILITY = 1e-15
MOST_PAIRS = 500


def figures(
    network: Network,
    model: Model,
    scored: Labelled,
    classes: tuple[str, ...],
    risks: np.ndarray | None = None,
    mix: Sequence[float] = (),
) -> dict[str, Any]:
    """Fields of a Record. With the `risks` of the site's samples, also the report's curves.

    `mix` is the labelled site's, so that all sites show the same one of two classes.
    """
    if not network.classes:
        return _of_numbers(network, model, scored) | {"scored_samples": len(scored.labels)}
    found: dict[str, Any] = dict.fromkeys(MEASURED)
    labels, probabilities = scored.labels, np.zeros((0, len(classes)))
    if len(labels):
        probabilities = inference.probabilities(network, model, scored.inputs)
        found = _measured(probabilities, labels, classes)
    if risks is not None:
        shares = np.array(mix) if len(mix) == len(classes) else risks.mean(axis=0)
        shown, truth = (risks, None) if found["auc"] is None else (probabilities, labels)
        found["validation"] = external_validation.of_classes(shown, truth, classes, shares)
        found["expected_commonest"] = round(100 * float(risks.mean(axis=0).max()), 2)
    return found | {"scored_samples": len(labels)}


def pairs(network: Network, model: Model, scored: Labelled) -> Kept:
    """A regressor's predictions beside the true labels, for the report. They stay on the node."""
    shown = scored.first(MOST_PAIRS)
    if network.classes or not len(shown.labels):
        return {}
    return {"pairs": np.c_[shown.labels, inference.infer(network, model, shown.inputs)[1]]}


def _of_numbers(network: Network, model: Model, scored: Labelled) -> dict[str, Any]:
    if not len(labels := scored.labels):
        return dict.fromkeys(("rmse", "rmse_of_mean", "coverage"))
    values, low, high = inference.probabilities(network, model, scored.inputs).T
    return {
        "rmse": float(np.sqrt(np.mean(np.square(values - labels)))),
        "rmse_of_mean": float(labels.std()),
        "coverage": 100 * float(np.mean((low <= labels) & (labels <= high))),
    }


def _measured(
    probabilities: np.ndarray, labels: np.ndarray, classes: tuple[str, ...]
) -> dict[str, Any]:
    predicted, counts = probabilities.argmax(axis=1), np.bincount(labels)
    hits = np.bincount(labels, predicted == labels)
    area = ranking.mean_auc(probabilities, labels[:, None] == np.arange(len(classes)))
    of_truth = probabilities[np.arange(len(labels)), labels].astype(float)
    return {
        "accuracy": 100 * float(np.mean(predicted == labels)),
        "balanced_accuracy": 100 * inference.balanced_accuracy(predicted, labels),
        "accuracy_commonest": 100 * float(counts.max() / len(labels)),
        "auc": None if area is None else 100 * area,
        "log_loss": float(-np.log(of_truth.clip(SMALLEST_PROBABILITY)).mean()) + 0.0,
        "recall": {
            classes[at]: 100 * float(hits[at] / counts[at]) for at in np.flatnonzero(counts)
        },
    }
