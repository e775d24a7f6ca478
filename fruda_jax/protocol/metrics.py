"""A model's figures on a site's own labels. They are only reported: nothing is decided by them."""

from dataclasses import replace
from typing import Any

import numpy as np

from fruda_jax.algorithms.estimation import external_validation, roc
from fruda_jax.models.network import Model, Network
from fruda_jax.protocol import inference
from fruda_jax.protocol.splits import Labelled
from fruda_jax.runs.records import Record

MEASURED = ("accuracy", "balanced_accuracy", "accuracy_commonest", "auc", "log_loss", "recall")
# Keeps the log loss of one sure mistake finite.
SMALLEST_PROBABILITY = 1e-15
# Points in the report's plot of predicted against true values.
MOST_PAIRS = 500


def scored(
    record: Record,
    network: Network,
    model: Model,
    data: Labelled,
    classes: tuple[str, ...],
    risks: np.ndarray | None = None,
) -> Record:
    """With the `risks` of the site's samples, it also gets the report's curves."""
    unmeasured: dict[str, Any] = dict.fromkeys([*MEASURED, "rmse", "rmse_of_mean", "coverage"])
    record, labels = replace(record, **unmeasured, scored_samples=len(data.labels)), data.labels
    outputs = inference.probabilities(network, model, data.inputs) if len(labels) else np.zeros(0)
    if len(labels) and not network.classes:
        return _of_numbers(record, outputs, labels)
    if len(labels):
        record = _of_classes(record, outputs, labels, classes)
    if risks is None or not network.classes:
        return record
    prior = record.class_prior or record.origin_prior  # so all sites show the same of two classes
    shares = np.array(prior) if len(prior) == len(classes) else risks.mean(axis=0)
    shown, truth = (risks, None) if record.auc is None else (outputs, labels)
    return replace(
        record,
        validation=external_validation.of_classes(shown, truth, classes, shares),
        expected_commonest=round(100 * float(risks.mean(axis=0).max()), 2),
    )


def pairs(network: Network, model: Model, data: Labelled) -> np.ndarray | None:
    """A regressor's predictions beside the true labels, for the report. They stay on the node."""
    shown = data.first(MOST_PAIRS)
    if network.classes or not len(shown.labels):
        return None
    return np.c_[shown.labels, inference.infer(network, model, shown.inputs)[1]]


def _of_numbers(record: Record, ranges: np.ndarray, labels: np.ndarray) -> Record:
    values, low, high = ranges.T
    return replace(
        record,
        rmse=float(np.sqrt(np.mean(np.square(values - labels)))),
        rmse_of_mean=float(labels.std()),
        coverage=100 * float(np.mean((low <= labels) & (labels <= high))),
    )


def _of_classes(
    record: Record, probabilities: np.ndarray, labels: np.ndarray, classes: tuple[str, ...]
) -> Record:
    predicted, counts = probabilities.argmax(axis=1), np.bincount(labels)
    hits = np.bincount(labels, predicted == labels)
    area = roc.mean_auc(probabilities, labels[:, None] == np.arange(len(classes)))
    of_truth = probabilities[np.arange(len(labels)), labels].astype(float)
    return replace(
        record,
        accuracy=100 * float(np.mean(predicted == labels)),
        balanced_accuracy=100 * inference.balanced_accuracy(predicted, labels),
        accuracy_commonest=100 * float(counts.max() / len(labels)),
        auc=None if area is None else 100 * area,
        log_loss=float(-np.log(of_truth.clip(SMALLEST_PROBABILITY)).mean()) + 0.0,
        recall={classes[at]: 100 * float(hits[at] / counts[at]) for at in np.flatnonzero(counts)},
    )
