"""The types that every reader returns: Task, Domain and Cohort."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np

from fruda_jax.data.annotations import NO_ANNOTATIONS, Annotations
from fruda_jax.data.findings import Finding

Kind = Literal["image", "audio", "features", "feature_map"]
NO_LABEL = -1
FEWEST_SAMPLES = 10  # needed to conclude anything, such as that a column is constant


def has_label(labels: np.ndarray) -> np.ndarray:
    """Which samples have a label. An unknown class is NO_LABEL, and an unknown number is NaN."""
    return ~np.isnan(labels) if labels.dtype.kind == "f" else labels != NO_LABEL


class Samples(Protocol):
    """Rows that may live on disk or be computed when asked for. A NumPy array is one."""

    def __len__(self) -> int: ...

    def __getitem__(self, rows: np.ndarray, /) -> np.ndarray:
        """The samples at a 1-D array of row numbers, in any order and with repeats."""
        ...


@dataclass(frozen=True)
class Task:
    """What all domains have in common. The source's node works it out and tells the others.

    kind and one sample's shape:
      image        (height, width, bands), uint8
      audio        (frames, mel bands, 1), float log-mel spectrogram
      features     (width,), float: a table's row, or a frozen backbone's pooled output
      feature_map  (height, width, channels), float: the input of a backbone's last block
    """

    kind: Kind
    shape: tuple[int, ...]
    classes: tuple[str, ...]
    # JSON values that turn a new file into a sample: sample rate, column names, backbone.
    preprocessing: dict[str, Any] = field(default_factory=dict)
    grey_source: bool = False  # colour images, but the source's have no colour
    frontend: str = ""  # a module of fruda_jax.frontends; empty in runs of version 0.1

    @property
    def is_regression(self) -> bool:
        """Whether the labels are numbers. There are then no classes."""
        return bool(self.preprocessing.get("regression"))

    @property
    def label_origin(self) -> float:
        """The offset that is subtracted from regression labels before a model learns them.

        It is 0 unless single precision could not otherwise tell them apart.
        """
        return float(self.preprocessing.get("label_origin", 0.0))

    def with_label_origin(self, origin: float) -> "Task":
        steps = {name: step for name, step in self.preprocessing.items() if name != "label_origin"}
        return replace(
            self, preprocessing=steps | ({"label_origin": float(origin)} if origin else {})
        )

    @property
    def marked_gaps(self) -> list[str]:
        """The columns whose missing values predict the class.

        Each gets a missing-value indicator as a further input, after all the others.
        """
        return list(self.preprocessing.get("marked_gaps", ()))

    @property
    def width_as_read(self) -> int:
        """The number of a table's inputs that come before its missing-value indicators."""
        return self.shape[0] - len(self.marked_gaps)

    @property
    def indicator_places(self) -> dict[str, int]:
        """The position of each missing-value indicator among the inputs, by its column's name."""
        return {name: at for at, name in enumerate(self.marked_gaps, self.width_as_read)}

    @property
    def has_codebook(self) -> bool:
        """Whether the table's schema is declared, so that no row decides how another is read."""
        return "codebook" in self.preprocessing

    def at_site(self, own: dict[str, Any]) -> "Task":
        """A copy of the task with the entries of `own` added to its preprocessing.

        Given a site's `Domain.own`, the copy reads new samples just as that site's were read.
        """
        return replace(self, preprocessing=self.preprocessing | own)


@dataclass(frozen=True)
class Domain:
    """One site's data. Labels are int32 indices into Task.classes, or numbers: see `has_label`."""

    name: str
    train: Samples
    test: Samples
    train_labels: np.ndarray
    test_labels: np.ndarray
    description: str  # what was read, with counts and without paths
    fingerprint: str  # changes when a sample or a label does; not when files are moved
    # Each sample's name as `predict` prints it. They are fetched like samples, as object arrays.
    train_names: Samples | None = None
    test_names: Samples | None = None
    # JSON that stays on the site's node: its mends, its imputation values and its pixels' range.
    own: dict[str, Any] = field(default_factory=dict)
    findings: tuple[Finding, ...] = ()  # the findings that apply whether or not the labels are used
    # About the labels; they matter only where the labels are trained on.
    label_findings: tuple[Finding, ...] = ()
    unfamiliar: float = 0.0  # the share of the samples that lie far from every class
    train_groups: np.ndarray | None = None  # equal for samples that must stay together
    digests: np.ndarray | None = None  # uint64, of the training and then the test samples as read
    test_is_in_train: bool = False  # as with data.test_fraction=0
    other_classes: float = 0.0  # the % of the labels that name no class of the task
    train_annotations: Annotations = NO_ANNOTATIONS
    test_annotations: Annotations = NO_ANNOTATIONS
    # About labels that may be used only to score: see `outcomes.outcome.Findings`.
    scoring_findings: tuple[Finding, ...] = ()

    def names(self) -> list[str]:
        """The names of the training samples, followed by those of the test samples."""
        assert self.train_names is not None and self.test_names is not None
        both = self.train_names, self.test_names
        return [name for own in both for name in own[np.arange(len(own))].tolist()]


class Cohort(NamedTuple):
    """All the samples that a site may learn from for its packet. No row depends on another."""

    # The model's inputs; but a table's rows are only read and mended, and keep their missing
    # values.
    samples: Samples
    raw: Samples  # before the front end
    labels: np.ndarray  # as they are spelt; "" for none
    persons: np.ndarray | None  # equal for one person's samples
    annotations: Annotations = NO_ANNOTATIONS  # as read: without the weights for censoring


class Reader(Protocol):
    """Opens one domain at a time, and touches no other domain's files."""

    def task(self, source: str) -> Task: ...

    def domain(self, name: str, task: Task) -> Domain: ...

    def assemble(self, name: str, task: Task, is_raw: bool = False) -> Domain: ...

    def classes(self, name: str, task: Task) -> tuple[str, ...]: ...

    def cohort(self, name: str, task: Task) -> Cohort: ...
