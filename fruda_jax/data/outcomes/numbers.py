"""Labels that are numbers."""

from collections.abc import Iterator

import numpy as np

from fruda_jax.data import continuous
from fruda_jax.data.annotations import Annotations
from fruda_jax.data.classes import require_labels
from fruda_jax.data.comparison import numbers
from fruda_jax.data.comparison.reference import holds
from fruda_jax.data.domain import Samples, Task, has_label
from fruda_jax.data.findings import Finding
from fruda_jax.data.outcomes.outcome import Findings, Outcome
from fruda_jax.data.part import Part
from fruda_jax.data.settings import DataSettings


class Numbers(Outcome):
    """A label is a float, and the model gives a value and the ends of its 90% range."""

    kind, noun, figure, cell_type = "regression", "numbers", "rmse", "number"
    columns, may_train = ("value", "low", "high"), False

    def settled(
        self,
        source: str,
        labels: np.ndarray,
        is_test: np.ndarray,
        rows: Samples | None,
        annotations: Annotations,
    ) -> Task:
        values = continuous.checked_numbers(source, labels, rows)
        require_labels(source, np.isnan(values[~is_test]))
        continuous.require_varied(source, values, rows)
        return self.task.with_label_origin(continuous.origin_of(self.cleaned(values)))

    def as_written(self, site: str, part: Part) -> np.ndarray:
        return continuous.checked_numbers(site, part.labels, part.names)

    def cleaned(self, labels: np.ndarray) -> np.ndarray:
        fault = self._gap_values(labels)
        if not (fault and fault.mend):
            return labels
        return np.where(holds(labels, [*fault.mend.numbers()]), np.nan, labels)

    def spelt(self, part: Part) -> np.ndarray:
        return np.where(np.isnan(self.cleaned(continuous.numbers_of(part.labels))), "", part.labels)

    def strata(self, labels: np.ndarray) -> np.ndarray:
        return continuous.strata(labels)

    def findings(
        self, site: str, part: Part, labels: np.ndarray, settings: DataSettings
    ) -> Findings:
        wild, fault = (
            [*continuous.wild(site, self.cleaned(labels), part.names)],
            self._gap_values(labels),
        )
        if not (fault and fault.mend):
            return Findings((), wild)
        message = (
            f"{site}, the label column: {fault.evidence}. Those values are read as missing labels. "
            f"To confirm this, set --config.data.missing={','.join(fault.mend.values)}"
        )
        return Findings([Finding(None, message)], wild)

    def description(self) -> list[str]:
        is_declared = self.task.has_codebook
        why = "the codebook" if is_declared else "the labels are continuous or data.task"
        return [f"task: regression, as {why} says so"]

    def summary(self, labels: np.ndarray, annotations: Annotations) -> str:
        form = ".15g" if self.task.label_origin else "g"
        low, middle, high = np.quantile(labels[has_label(labels)], [0, 0.5, 1])
        return f"labels from {low:{form}} to {high:{form}}, with the median {middle:{form}}"

    def predicted(self, outputs: np.ndarray, chosen: np.ndarray) -> Iterator[tuple]:
        return map(tuple, outputs.tolist())

    def written(self, row: tuple) -> list[str]:
        return [f"{number:.{15 if self.task.label_origin else 7}g}" for number in row]

    def _gap_values(self, labels: np.ndarray) -> numbers.Fault | None:
        """Finds labels that can only be missing-value codes, such as -999.

        It finds none with a codebook, which lists its own codes.
        """
        known = labels[np.isfinite(labels) & (not self.task.has_codebook)]
        return numbers.gap_values(known, None) if len(known) else None
