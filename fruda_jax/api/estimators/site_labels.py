"""Asking and teaching with no workdir. Of the samples, only the labelled ones are kept."""

import collections
import copy
import hashlib
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fruda_jax.api.domain_model import DomainModel
from fruda_jax.data.classes import label_text
from fruda_jax.data.comparison.inputs import score_places
from fruda_jax.data.domain import Samples
from fruda_jax.data.rows import Joined, each_sample
from fruda_jax.runs.checkpoints import Extras
from fruda_jax.runtime.errors import UserError
from fruda_jax.teaching import priors
from fruda_jax.teaching.learner import ActiveLearner, Labels
from fruda_jax.teaching.sample_names import SampleNames
from fruda_jax.teaching.sheet import count_to_ask, labelled_rows
from fruda_jax.teaching.stages import learner_for

# A sample's digest, and which of its copies it is. So a later X may be in another order.
Key = tuple[bytes, int]


@dataclass
class SiteLabels:
    untaught: DomainModel
    known: dict[Key, tuple[np.ndarray, Any]] = field(default_factory=dict)
    asked: list[Key] = field(default_factory=list)
    prior: list[float] | None = None
    mean: float | None = None

    def ask(self, inputs: Any, count: int) -> np.ndarray:
        learner, earlier, _ = self._lined_up(inputs)
        unlabelled = learner.training - sum(row < learner.training for row in earlier.given)
        return learner.ask(count_to_ask(count, unlabelled), earlier)

    def teach(
        self,
        inputs: Any,
        given: dict[int, Any],
        classes: tuple[str, ...],
        prior: Any,
        mean: Any = None,
    ) -> DomainModel:
        """Makes a taught copy of the model. `classes` are its own, and then any that are new."""
        learner, earlier, keys = self._lined_up(inputs)
        shares = None if prior is None else priors.parsed(prior, classes)
        now = priors.updated(earlier, learner, classes, shares, priors.parsed_mean(mean, classes))
        model, record, labels, risks = learner.learn(given, now)
        for row, sample in zip(given, learner.samples[np.array(list(given), int)], strict=True):
            self.known[keys[row]] = sample, given[row]
        self.asked, self.prior = [keys[row] for row in labels.asked], labels.prior
        self.mean = labels.mean
        taught = copy.copy(self.untaught)
        taught._become(model, record, Extras(risks))
        return taught

    def _lined_up(self, inputs: Any) -> tuple[ActiveLearner, Labels, list[Key]]:
        """The rows of `inputs`, and after them the labelled samples that are not among them."""
        base = self.untaught
        samples = base._samples(inputs)
        keys, count = _keys(samples), len(samples)
        if absent := sorted(self.known.keys() - set(keys)):
            samples = Joined([samples, np.array([self.known[key][0] for key in absent])])
        rows = {key: row for row, key in enumerate(keys + absent)}
        classes = {rows[key]: label for key, (_, label) in self.known.items()}
        earlier = Labels(
            classes, [rows[key] for key in self.asked if key in rows], self.prior, (), self.mean
        )
        start, is_users = base._extras.start, bool(score_places(base._task))
        learner = learner_for(base._task)(
            base._settings,
            base._network,
            base._model,
            base._record,
            samples,
            count,
            start,
            is_users,
        )
        return learner, earlier, list(rows)


def _keys(samples: Samples) -> list[Key]:
    copies, keys = collections.Counter[bytes](), []
    for sample in each_sample(samples):
        digest = hashlib.sha256(sample.tobytes()).digest()
        keys.append((digest, copies[digest]))
        copies[digest] += 1
    return keys


def class_of_rows(labels: Any, classes: np.ndarray, count: int) -> dict[int, int]:
    """Each labelled row's position in `classes`. None and NaN leave a row open."""
    positions, found = {label: at for at, label in enumerate(classes.tolist())}, {}
    for row, label in _by_row(labels, count):
        if label in positions:
            found[row] = positions[label]
        elif label_text(label):
            raise UserError(
                f"{label!r}, the label of row {row}, is none of the classes {classes.tolist()}. "
                "If it is a new class and not a typo, confirm it with new_classes=."
            )
    if not found:
        raise UserError(
            f"no label is given. Label some rows with one of the classes {classes.tolist()}."
        )
    return found


def numbers_of_rows(labels: Any, count: int) -> dict[int, Any]:
    """Each labelled row's number. None and NaN leave a row unlabelled."""
    pairs = [(str(row), label_text(label)) for row, label in _by_row(labels, count)]
    return labelled_rows(pairs, SampleNames([*map(str, range(count))], "X"), (), "The labels")


def _by_row(labels: Any, count: int) -> list[tuple[int, Any]]:
    if not hasattr(labels, "items"):
        raise UserError("labels must map row numbers to labels, as dict(zip(rows, labels)) does.")
    for row, _ in labels.items():
        if not isinstance(row, int | np.integer) or not 0 <= row < count:
            raise UserError(
                f"X has no row {row!r}. Number its {count:,} rows from 0, as `ask` does."
            )
    return [(int(row), label) for row, label in labels.items()]
