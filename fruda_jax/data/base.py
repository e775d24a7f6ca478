"""What all readers share: ordering, splitting and labelling a domain's samples."""

import hashlib
from abc import ABC, abstractmethod

import numpy as np

from fruda_jax.data.cache import Cache
from fruda_jax.data.classes import class_indices
from fruda_jax.data.domain import NO_LABEL, Domain, Task
from fruda_jax.data.part import Contents, Part, join
from fruda_jax.data.rows import Subset
from fruda_jax.data.settings import DataSettings
from fruda_jax.errors import UserError


class BaseReader(ABC):
    def __init__(self, settings: DataSettings, seed: int) -> None:
        self.settings = settings
        self.seed = seed
        self.cache = Cache(settings)
        self._opened: dict[str, tuple[Task, Domain]] = {}

    @abstractmethod
    def task(self, source: str) -> Task: ...

    @abstractmethod
    def read(self, name: str, task: Task) -> Contents:
        """A domain's samples in any order. Images that go through a backbone are still pixels."""

    def domain(self, name: str, task: Task) -> Domain:
        if name not in self._opened or self._opened[name][0] != task:
            self._opened[name] = task, self._assemble(name, task, self.read(name, task))
        return self._opened[name][1]

    def _assemble(self, name: str, task: Task, contents: Contents) -> Domain:
        whole = join([part for part in (contents.train, contents.test) if part is not None])
        train, test = self._split(name, contents)
        train = train[: self.settings.train_size or None]
        test = test[: self.settings.test_size or None]
        if not len(train) or not len(test):
            raise UserError(
                f"Domain '{name}' has {len(train)} training and {len(test)} test samples. "
                "It needs some of each: add more."
            )
        samples = whole.samples
        if "backbone" in task.preprocessing:
            from fruda_jax.frontends.resnet import embed

            samples = embed(whole, np.union1d(train, test), task, self.settings, name)
        labels = class_indices(name, whole.labels, task.classes)
        description = f"{len(train):,} training and {len(test):,} test {contents.what}"
        if contents.test is None and not self.settings.test_fraction:
            description = f"{len(train):,} {contents.what}, of which {len(test):,} are also scored"
        if "backbone" in task.preprocessing:
            description += f", through {task.preprocessing['backbone']}"
        if (labels == NO_LABEL).all():
            description += ", unlabelled"
        recipe = contents.what + task.preprocessing.get("backbone_digest", "")
        return Domain(
            name,
            Subset(samples, train),
            Subset(samples, test),
            labels[train],
            labels[test],
            description,
            _fingerprint(recipe, whole, labels, train, test),
        )

    def _split(self, name: str, contents: Contents) -> tuple[np.ndarray, np.ndarray]:
        """Shuffled row numbers in the training part followed by the test part."""
        rows = contents.train.shuffled_rows(self.seed, name, "train")
        if contents.test is not None:
            return rows, len(rows) + contents.test.shuffled_rows(self.seed, name, "test")
        if not self.settings.test_fraction:
            return rows, rows
        held_out = max(1, round(self.settings.test_fraction * len(rows)))
        return rows[held_out:], rows[:held_out]


def _fingerprint(recipe: str, whole: Part, labels: np.ndarray, *splits: np.ndarray) -> str:
    hashed = hashlib.sha256(recipe.encode())
    for rows in splits:
        hashed.update(whole.digests[rows].tobytes() + labels[rows].tobytes())
    return hashed.hexdigest()[:32]
