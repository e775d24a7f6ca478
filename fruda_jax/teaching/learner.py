"""A site's model as it is asked and taught, whether its labels are classes or numbers.

Asking and learning both begin from the model that the run left, whatever has been taught since.
"""

import dataclasses
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fruda_jax.algorithms.alignment.vote import Start
from fruda_jax.config.schema import Settings
from fruda_jax.data.domain import Samples
from fruda_jax.data.rows import Subset
from fruda_jax.models.network import Model, Network
from fruda_jax.protocol import inference
from fruda_jax.runs.records import Record
from fruda_jax.runtime import seeds
from fruda_jax.teaching import queries
from fruda_jax.teaching.file_labels import FileLabels

# A kernel's memory is the square of the samples, and its solution's time their cube.
POOL_SAMPLES, MOST_SEEN = 2048, 4096
# The most labels that inform on other samples. Further ones count only for their own samples, and
# are asked for at random.
MOST_SPREAD = 512


class Guesses(NamedTuple):
    """The samples that SigLIP has labelled from the classes' names, with its labels."""

    rows: list[int]
    labels: list[list[float]]  # soft, over the source's classes
    descriptions: list[list[str]]  # each class's descriptions, as the labeller was given them


class Labels(NamedTuple):
    """All that a site has been taught."""

    given: dict[int, Any]  # by row: a class's index, or a number
    asked: list[int]  # the rows of the sheets that the labels answer, with any left blank
    prior: list[float] | None = None  # the site's known class prior
    new_classes: tuple[str, ...] = ()  # classes that the source lacks
    mean: float | None = None  # the site's known mean label
    guesses: Guesses | None = None


class Taught(NamedTuple):
    model: Model
    record: Record
    labels: Labels
    risks: np.ndarray | None  # the predicted class probabilities; None for regression


@dataclass(frozen=True)
class ActiveLearner(ABC):
    settings: Settings
    network: Network
    model: Model
    record: Record
    samples: Samples
    training: int  # the number of training samples, which come first and alone may be asked for
    start: Start | None = None  # what the site's hop began from, if that was in closed form
    is_users: bool = False  # whether it is the user's own model, which may only be recalibrated
    further: int = 0  # the number of samples after the training ones, unless they are copies
    file_labels: FileLabels | None = None
    surveys: dict[bytes, Any] = dataclasses.field(default_factory=dict)

    def ask(self, count: int, earlier: Labels) -> np.ndarray:
        """The next `count` rows to label. A shorter list is a prefix of a longer one."""
        chosen = self._most_informative(self._foremost(earlier), min(count, MOST_SPREAD))
        rest = self._shuffled()
        rest = rest[~np.isin(rest, [*chosen, *earlier.given])]
        return np.concatenate([chosen[~np.isin(chosen, list(earlier.given))], rest])[:count]

    def learn(self, given: dict[int, Any], earlier: Labels) -> Taught:
        """Teaches the model the newly `given` labels, together with the `earlier` ones.

        The other fields of `earlier`, such as the prior, are already up to date. A sample's new
        label replaces its old one.
        """
        asked = earlier.asked + self._sheet(given, earlier)
        labels = earlier._replace(given=earlier.given | given, asked=asked)
        is_plain = not (labels.new_classes or labels.guesses)
        if self.file_labels and self.file_labels.is_among(labels.given) and is_plain:
            return self._join(self.file_labels, labels)
        return self._learn(labels)

    def infer(self, rows: np.ndarray) -> list[np.ndarray]:
        """The features and the predictions of the samples at these rows."""
        return inference.infer(self.network, self.model, Subset(self.samples, rows))

    @abstractmethod
    def _most_informative(self, known: np.ndarray, count: int) -> np.ndarray: ...

    @abstractmethod
    def _learn(self, labels: Labels) -> Taught: ...

    @abstractmethod
    def _join(self, file_labels: FileLabels, labels: Labels) -> Taught:
        """Learns from labels so many that the site can fit and validate a model of its own."""

    def _seen(self) -> list[np.ndarray]:
        """The features and the predictions of a random part of the site."""
        rng = seeds.generator(self.settings.seed, "seen")
        return self.infer(np.sort(rng.permutation(self.training + self.further)[:MOST_SEEN]))

    def _shuffled(self) -> np.ndarray:
        return seeds.generator(self.settings.seed, "teach").permutation(self.training)

    def _pool(self, labelled: np.ndarray) -> np.ndarray:
        """The rows among which to choose, in rising order."""
        return np.union1d(self._shuffled()[:POOL_SAMPLES], labelled)

    def _foremost(self, labels: Labels) -> np.ndarray:
        """The labelled rows that inform on others: at most MOST_SPREAD, the asked ones first."""
        rng = seeds.generator(self.settings.seed, "labels")
        rows = rng.permutation(np.array(sorted(labels.given), int))
        return rows[np.argsort(~np.isin(rows, labels.asked), kind="stable")][:MOST_SPREAD]

    def _sheet(self, given: dict[int, Any], earlier: Labels) -> list[int]:
        """The newly asked rows that the `given` labels answer, found by repeating `ask`."""
        new = np.array(list(given.keys() - earlier.given.keys() - set(earlier.asked)), int)
        sheet = queries.sheet_of(self.ask(3 * len(new), earlier), new) if len(new) else new
        return sheet[~np.isin(sheet, earlier.asked)].tolist()
