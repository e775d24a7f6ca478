"""The interface of an outcome."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from fruda_jax.data.annotations import Annotations
from fruda_jax.data.domain import Samples, Task
from fruda_jax.data.findings import Finding
from fruda_jax.data.part import Part
from fruda_jax.data.settings import DataSettings


class Findings(NamedTuple):
    """The findings about a site's labels, grouped by when they apply."""

    always: Sequence[Finding] = ()
    if_trained: Sequence[Finding] = ()  # for a site that learns from these labels
    if_scored: Sequence[Finding] = ()  # for any site's report. They decide nothing between sites


@dataclass(frozen=True)
class Outcome(ABC):
    """How the labels of a task are read, described and predicted."""

    task: Task

    kind: ClassVar[str]  # as data.task names it. The layers above choose their steps by this
    noun: ClassVar[str]  # for the labels, in messages
    figure: ClassVar[str]  # the key of results.json by which a model is judged
    columns: ClassVar[tuple[str, ...]]  # the columns that `predict` writes
    cell_type: ClassVar[str]  # the type of a label's cell, as a codebook names it
    may_train: ClassVar[bool]  # whether an encoder can be trained on it, as by DILS or a method

    @property
    def takes_new_classes(self) -> bool:
        """Whether a later site may have classes that the source lacks."""
        return False

    @property
    def headings(self) -> list[str]:
        """The headings of the columns whose data.mends the outcome applies itself."""
        return []

    def is_like(self, other: "Outcome") -> bool:
        """Whether a label means the same in both outcomes, apart from which classes they have."""
        return type(self) is type(other)

    def to_read(self, site: str, settings: DataSettings) -> Task:
        """The task by which this site's files are read."""
        return self.task

    def prepared(self, site: str, part: Part, settings: DataSettings) -> Part:
        """The part with labels derived from the cells as read, each from its own row alone."""
        return part

    @abstractmethod
    def settled(
        self,
        source: str,
        labels: np.ndarray,
        is_test: np.ndarray,
        rows: Samples | None,
        annotations: Annotations,
    ) -> Task:
        """The task, completed from the source's labels. `rows` names the samples."""

    @abstractmethod
    def as_written(self, site: str, part: Part) -> np.ndarray:
        """The labels in the form that `Domain` holds, but with any missing-value codes still in."""

    def cleaned(self, labels: np.ndarray) -> np.ndarray:
        """The labels, with missing-value codes turned into missing labels."""
        return labels

    def spelt(self, part: Part) -> np.ndarray:
        """The labels as text, as a packet is made from them; "" for none."""
        return part.labels

    def with_censoring(self, annotations: Annotations) -> Annotations:
        """One split's annotations, with any censoring weights that the outcome needs."""
        return annotations

    def require_learnable(self, site: str, annotations: Annotations) -> None:  # noqa: B027
        """Raises an error if a site that trains on its labels cannot learn from them."""

    def strata(self, labels: np.ndarray) -> np.ndarray:
        """The classes within which columns are compared between sites."""
        return labels

    @abstractmethod
    def findings(
        self, site: str, part: Part, labels: np.ndarray, settings: DataSettings
    ) -> Findings:
        """The findings about a site's labels. `labels` are as `as_written` returns them."""

    def brief(self) -> str:
        """A few words that follow the kind of data, in a message."""
        return f"with {self.noun}"

    @abstractmethod
    def description(self) -> list[str]:
        """Lines that describe the task, for `inspect`."""

    @abstractmethod
    def summary(self, labels: np.ndarray, annotations: Annotations) -> str:
        """A line that summarises a site's labels, for `inspect`. Some labels must be known."""

    @abstractmethod
    def predicted(self, outputs: np.ndarray, chosen: np.ndarray) -> Iterator[tuple]:
        """Each sample's `columns`, from the model's outputs and the class that is `chosen`."""

    @abstractmethod
    def written(self, row: tuple) -> list[str]:
        """One of the `predicted` rows, as cells of a CSV file."""
