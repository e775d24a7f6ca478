"""A model's figures on a site's own labels. They are only reported: nothing is decided by them."""

from dataclasses import replace
from typing import Any

import numpy as np

from fruda_jax.algorithms.estimation import (
    cuts,
    external_validation,
    risk_groups,
    roc,
    subgroups,
    trust_scores,
)
from fruda_jax.algorithms.estimation.external_validation import ClassValidation
from fruda_jax.algorithms.estimation.predictions import Predictions
from fruda_jax.data.annotations import Annotations
from fruda_jax.data.domain import NO_LABEL
from fruda_jax.data.outcomes import Horizon, Outcome
from fruda_jax.data.rows import Subset
from fruda_jax.models.network import Model, Network
from fruda_jax.protocol import inference
from fruda_jax.protocol.splits import Labelled, Splits
from fruda_jax.runs.checkpoints import Extras
from fruda_jax.runs.records import Record

MEASURED = (
    *("accuracy", "balanced_accuracy", "accuracy_commonest", "auc", "log_loss", "recall"),
    *("brier", "brier_of_mix"),
)
# Keeps the log loss of one confident mistake finite.
SMALLEST_PROBABILITY = 1e-15
# Points in the report's plot of predicted against true values.
MOST_PAIRS = 500
# The most rows from which a site without labels estimates its subgroups' figures.
MOST_EXPECTED = 2**14


def measured(network: Network, model: Model, data: Labelled, outcome: Outcome) -> Predictions:
    """The model's outputs on the labelled rows, and then on those censored before the horizon."""
    if not len(data.labels):
        return Predictions(np.zeros((0, 0)), data.labels)
    rows = np.append(data.inputs.rows, data.censored)
    outputs = inference.probabilities(network, model, Subset(data.inputs.samples, rows))
    labels = np.append(data.labels, np.full(len(data.censored), NO_LABEL, data.labels.dtype))
    return Predictions(outputs, labels, outcome.with_censoring(data.annotations.take(rows)))


def shown(
    network: Network, model: Model, data: Splits, own: Predictions, risks: np.ndarray
) -> Predictions:
    """The predictions that the report shows: `own`, if it has at least two different labels.

    Otherwise they are predictions without labels, from which the figures are estimated.
    """
    labels = own.scorable().labels
    if labels is not None and len(np.unique(labels)) > 1:
        return own
    known = data.training.annotations
    if not known.subgroups:
        return Predictions(risks)
    rows = data.inputs.rows[:MOST_EXPECTED]  # the rows are in random order
    outputs = inference.probabilities(network, model, Subset(data.inputs.samples, rows))
    return Predictions(
        outputs, None, Annotations(persons=known.persons, subgroups=known.subgroups).take(rows)
    )


def scored(record: Record, own: Predictions, outcome: Outcome) -> Record:
    """The record, with the metrics of these predictions in place of any that it had."""
    unmeasured: dict[str, Any] = dict.fromkeys([*MEASURED, "rmse", "rmse_of_mean", "coverage"])
    own = own.scorable()
    count = round(own.effective_count(), 1)
    record = replace(record, **unmeasured, scored_samples=len(own), effective_samples=count)
    return SCORERS[outcome.kind].scored(record, own, outcome) if len(own) else record


def detailed(record: Record, own: Predictions, outcome: Outcome, risks: np.ndarray) -> Record:
    """The record, with the report's curves and subgroups.

    `own` is the result of `shown`, and `risks` are the model's probabilities at the site.
    """
    return SCORERS[outcome.kind].detailed(record, own, outcome, risks)


def kept(extras: Extras, own: Predictions, outcome: Outcome, risks: np.ndarray) -> Extras:
    """The extras, with the predictions that a decision threshold and the report need later.

    `own` is the result of `shown`.
    """
    return SCORERS[outcome.kind].kept(extras, own, risks)


def frozen(own: Predictions, outcome: Outcome) -> list[ClassValidation]:
    """The external validation of the source's unadapted model at another site, without curves.

    It makes a row of the report's forest plot.
    """
    own = own.scorable()
    if not (len(own) and outcome.task.classes):
        return []
    found = external_validation.of_classes(own, outcome.task.classes)
    return [replace(each, roc=[], decisions=[], calibration=None) for each in found]


class _OfClasses:
    @staticmethod
    def scored(record: Record, own: Predictions, outcome: Outcome) -> Record:
        probabilities, labels, weights = own.outputs, own.labels, own.weights
        assert labels is not None
        predicted, counts = probabilities.argmax(axis=1), np.bincount(labels, weights)
        members, recalls = own.members(), inference.recalls(predicted, labels, weights)
        area = roc.mean_auc(probabilities, members, weights)
        of_truth = probabilities[np.arange(len(labels)), labels].astype(float)
        names = [outcome.task.classes[at] for at in np.flatnonzero(counts)]

        def brier(forecasts: np.ndarray) -> float:
            """The Brier score. With two classes it is that of one class, not the sum over both."""
            total = float(own.mean(np.square(forecasts - members).sum(axis=1)))
            return total / 2 if members.shape[1] == 2 else total

        return replace(
            record,
            accuracy=100 * float(own.mean(predicted == labels)),
            balanced_accuracy=100 * float(recalls.mean()),
            accuracy_commonest=100 * float(counts.max() / counts.sum()),
            auc=None if area is None else 100 * area,
            log_loss=float(-own.mean(np.log(of_truth.clip(SMALLEST_PROBABILITY)))) + 0.0,
            recall=dict(zip(names, (100 * recalls).tolist(), strict=True)),
            brier=brier(probabilities),
            brier_of_mix=brier(own.mean(members)),
        )

    @staticmethod
    def detailed(record: Record, own: Predictions, outcome: Outcome, risks: np.ndarray) -> Record:
        classes = outcome.task.classes
        prior = record.class_prior or record.origin_prior  # so that all sites show the same class
        at = event_class(outcome, prior if len(prior) == len(classes) else risks.mean(axis=0))
        cut = cuts.choose(classes[at], risks[:, at], "sensitivity", subgroups.USUAL_SENSITIVITY)
        return replace(
            record,
            validation=external_validation.of_classes(
                own.scorable(), classes, at if len(classes) == 2 else None
            ),
            expected_commonest=round(100 * float(risks.mean(axis=0).max()), 2),
            subgroups=subgroups.with_cut(own, outcome, cut),
            risk_groups=risk_groups.of_predictions(own, outcome.horizon)
            if isinstance(outcome, Horizon)
            else [],
        )

    @staticmethod
    def kept(extras: Extras, own: Predictions, risks: np.ndarray) -> Extras:
        """Keeps the risks, and the predictions too if there are two classes or subgroups.

        With more classes, the record already has the curves of each.
        """
        is_needed = own.outputs.shape[1] == 2 or own.annotations.subgroups
        return replace(extras, risks=risks, predictions=own if is_needed else None)


class _OfNumbers:
    @staticmethod
    def scored(record: Record, own: Predictions, outcome: Outcome) -> Record:
        (values, low, high), labels = own.outputs.T, own.labels
        assert labels is not None
        return replace(
            record,
            rmse=float(np.sqrt(own.mean(np.square(values - labels)))),
            rmse_of_mean=float(np.sqrt(own.mean(np.square(labels - own.mean(labels))))),
            coverage=100 * float(own.mean((low <= labels) & (labels <= high))),
        )

    @staticmethod
    def detailed(record: Record, own: Predictions, outcome: Outcome, risks: np.ndarray) -> Record:
        return replace(record, subgroups=subgroups.by_group(own, outcome, subgroups.of_numbers))

    @staticmethod
    def kept(extras: Extras, own: Predictions, risks: np.ndarray) -> Extras:
        if own.labels is None:
            return extras
        return replace(extras, pairs=np.c_[own.labels, own.outputs][:MOST_PAIRS])


SCORERS: dict[str, type[_OfClasses | _OfNumbers]] = {
    "classification": _OfClasses,
    "regression": _OfNumbers,
}


def event_class(outcome: Outcome, prior: Any) -> int:
    """The class whose risk is reported, unless the user chooses another."""
    return 0 if isinstance(outcome, Horizon) else trust_scores.event_class(np.asarray(prior))
