"""A model's outputs on a site's rows, with what is known of those rows. They stay on the node."""

import json
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fruda_jax.data.annotations import NO_ANNOTATIONS, Annotations, effective_count, normalised
from fruda_jax.data.domain import has_label
from fruda_jax.data.outcomes import Outcome


@dataclass(frozen=True)
class Predictions:
    """A model's outputs for a site's rows, with any labels and annotations of those rows.

    Without `labels`, every figure that is made from the outputs is what the model expects of
    itself.
    """

    outputs: np.ndarray  # (rows, classes) of probabilities; or each value with its range
    labels: np.ndarray | None = None  # a row that was censored before the horizon has none
    annotations: Annotations = NO_ANNOTATIONS

    def __len__(self) -> int:
        return len(self.outputs)

    def take(self, rows: np.ndarray, outcome: Outcome) -> "Predictions":
        """Returns these rows as a separate cohort, whose censoring may differ from the site's."""
        part = self._rows(rows)
        if self.labels is None:
            return part
        return replace(part, annotations=outcome.with_censoring(part.annotations))

    def scorable(self) -> "Predictions":
        """Returns the rows that have a label, or all rows if `labels` is None."""
        return self if self.labels is None else self._rows(has_label(self.labels))

    @property
    def weights(self) -> np.ndarray | None:
        """The weights of the rows' labels, with the mean 1. Without labels there are none."""
        return None if self.labels is None else normalised(self.annotations.label_weights())

    def mean(self, values: np.ndarray) -> Any:
        return np.average(values, axis=0, weights=self.weights)

    def members(self) -> np.ndarray:
        """Returns one-hot labels, or the probabilities where there are no labels.

        The rows must be `scorable`.
        """
        outputs = self.outputs.astype(float)
        return outputs if self.labels is None else np.eye(outputs.shape[1])[self.labels]

    def effective_count(self, rows: np.ndarray | None = None) -> float:
        """Returns the effective sample size of these rows, or of all rows by default.

        It is the number of independent rows of equal weight that would tell as much.
        """
        own = self if rows is None else self._rows(rows)
        return effective_count(len(own), own.weights, own.annotations.persons)

    def people(self) -> int:
        if (persons := self.annotations.persons) is None:
            return len(self)
        return len(np.unique(persons[persons > 0])) + int((persons == 0).sum())

    def stored(self) -> dict[str, Any]:
        parts = vars(self.annotations) | {"outputs": self.outputs, "labels": self.labels}
        cells = self.annotations.subgroups
        coded = {key: np.unique(own, return_inverse=True) for key, own in cells.items()}
        parts["subgroups"] = json.dumps({key: own[0].tolist() for key, own in coded.items()})
        parts["codes"] = np.array([own[1] for own in coded.values()], np.int32)
        return {name: part for name, part in parts.items() if part is not None}

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> "Predictions":
        parts = dict(stored)
        names, codes = json.loads(parts.pop("subgroups")), parts.pop("codes")
        subgroups = {k: np.array(names[k], str)[own] for k, own in zip(names, codes, strict=True)}
        outputs, labels = parts.pop("outputs"), parts.pop("labels", None)
        return cls(outputs, labels, Annotations(**parts, subgroups=subgroups))

    def _rows(self, rows: np.ndarray) -> "Predictions":
        labels = None if self.labels is None else self.labels[rows]
        return Predictions(self.outputs[rows], labels, self.annotations.take(rows))
