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
    """What is noticed in a site's labels, by whom it concerns."""

    always: Sequence[Finding] = ()
    if_trained: Sequence[Finding] = ()  # a site that learns from these labels
    if_scored: Sequence[Finding] = ()  # any site's report. They decide nothing between sites


@dataclass(frozen=True)
class Outcome(ABC):
    """How the labels of a task are read, described and predicted."""

    task: Task

    kind: ClassVar[str]  # as data.task names it. The layers above choose their steps by this
    noun: ClassVar[str]  # for the labels, in messages
    figure: ClassVar[str]  # the key of results.json by which a model is judged
    columns: ClassVar[tuple[str, ...]]  # that `predict` writes
    cell_type: ClassVar[str]  # of a label's cell, as a codebook calls it
    may_train: ClassVar[bool]  # whether an encoder can be trained on it, as by DILS or a method

    @property
    def takes_new_classes(self) -> bool:
        """Whether a later site may have classes that the source lacks."""
        return False

    @property
    def headings(self) -> list[str]:
        """Of the columns whose data.mends the outcome applies itself."""
        return []

    def is_like(self, other: "Outcome") -> bool:
        """Whether a label means the same in both, as far as they have the same classes."""
        return type(self) is type(other)

    def to_read(self, site: str, settings: DataSettings) -> Task:
        """The task by which this site's files are read."""
        return self.task

    def prepared(self, site: str, part: Part, settings: DataSettings) -> Part:
        """With labels that are made from the cells as read, each from its own row alone."""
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
        """The task, with what the source's labels tell. `rows` names the samples."""

    @abstractmethod
    def as_written(self, site: str, part: Part) -> np.ndarray:
        """The labels as `Domain` holds them, but for any that stand for a missing value."""

    def cleaned(self, labels: np.ndarray) -> np.ndarray:
        """Without those that stand for a missing value."""
        return labels

    def spelt(self, part: Part) -> np.ndarray:
        """The labels as text, as a packet is made from them; "" for none."""
        return part.labels

    def with_censoring(self, annotations: Annotations) -> Annotations:
        """Those of one split, with any weights that the outcome itself needs."""
        return annotations

    def require_learnable(self, site: str, annotations: Annotations) -> None:  # noqa: B027
        """Of a site that trains on its labels."""

    def strata(self, labels: np.ndarray) -> np.ndarray:
        """The classes within which columns are compared between sites."""
        return labels

    @abstractmethod
    def findings(
        self, site: str, part: Part, labels: np.ndarray, settings: DataSettings
    ) -> Findings:
        """`labels` are `as_written`."""

    def brief(self) -> str:
        """A few words that follow the kind of data, in a message."""
        return f"with {self.noun}"

    @abstractmethod
    def description(self) -> list[str]:
        """Lines for `inspect`, on the task."""

    @abstractmethod
    def summary(self, labels: np.ndarray, annotations: Annotations) -> str:
        """A line for `inspect`, on a site's labels, of which some are known."""

    @abstractmethod
    def predicted(self, outputs: np.ndarray, chosen: np.ndarray) -> Iterator[tuple]:
        """Each sample's `columns`, from the model's outputs and the class that is `chosen`."""

    @abstractmethod
    def written(self, row: tuple) -> list[str]:
        """One of the `predicted` rows, as cells of a CSV file."""
