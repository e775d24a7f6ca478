"""Labels that are classes."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fruda_jax.data import continuous, label_checks
from fruda_jax.data.annotations import Annotations
from fruda_jax.data.classes import class_indices, class_names, listing, require_labels
from fruda_jax.data.domain import Samples, Task, has_label
from fruda_jax.data.outcomes import follow_up_headings
from fruda_jax.data.outcomes.outcome import Findings, Outcome
from fruda_jax.data.part import Part
from fruda_jax.data.settings import DataSettings


class Classes(Outcome):
    """A label is an index into `Task.classes`, and the model gives each class a probability."""

    kind, noun, figure, cell_type = "classification", "classes", "accuracy", "string"
    columns, may_train = ("label", "confidence"), True

    @property
    def takes_new_classes(self) -> bool:
        return not self.task.has_codebook

    def settled(
        self,
        source: str,
        labels: np.ndarray,
        is_test: np.ndarray,
        rows: Samples | None,
        annotations: Annotations,
    ) -> Task:
        if not self.takes_new_classes:
            require_labels(source, ~np.isin(labels[~is_test], self.task.classes))
            return self.task
        if (
            len(set(labels) - {""}) == 1
            and not np.isinf(own := continuous.numbers_of(labels)).any()
        ):
            continuous.require_varied(source, own, rows)
        return replace(self.task, classes=class_names(source, labels[~is_test], labels[is_test]))

    def as_written(self, site: str, part: Part) -> np.ndarray:
        return class_indices(site, part.labels, self.task.classes, bool(self.task.frontend))

    def findings(
        self, site: str, part: Part, labels: np.ndarray, settings: DataSettings
    ) -> Findings:
        classes = self.task.classes
        always = (
            *label_checks.of_classes(classes),
            *follow_up_headings.questions(site, self.task, settings),
        )
        return Findings(always, [*label_checks.strays(site, classes, labels)])

    def brief(self) -> str:
        return f"of the classes {listing(self.task.classes)}"

    def description(self) -> list[str]:
        lines = [f"classes ({len(self.task.classes)}): {listing(self.task.classes)}"]
        if self.takes_new_classes and continuous.may_be_amounts(self.task.classes):
            lines.append("if these are amounts and not classes, set data.task=regression")
        return lines

    def summary(self, labels: np.ndarray, annotations: Annotations) -> str:
        counts = np.bincount(labels[has_label(labels)], minlength=len(self.task.classes))
        return listing(
            [f"{name}: {n:,}" for name, n in zip(self.task.classes, counts, strict=True)]
        )

    def predicted(self, outputs: np.ndarray, chosen: np.ndarray) -> Iterator[tuple]:
        for row, at in zip(outputs, chosen, strict=True):
            yield self.task.classes[at], float(row[at])

    def written(self, row: tuple) -> list[str]:
        return [row[0], f"{row[1]:.4f}"]
