"""What all readers share: ordering, splitting and labelling a domain's samples."""

import hashlib
from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from fruda_jax import frontends
from fruda_jax.data.cache import Cache
from fruda_jax.data.classes import class_indices, class_names, ordered
from fruda_jax.data.columns import gaps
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
        """A domain's samples in any order. They are raw: no front end has seen them."""

    def completed(self, task: Task, source: str) -> Task:
        """With what the source's samples tell: the classes, and what fills a gap."""
        contents = self.read(source, task)
        tested = contents.test.labels if contents.test else np.array([], str)
        task = replace(task, classes=class_names(source, contents.train.labels, tested))
        if task.frontend != "table":
            return task
        fills = gaps.census(_whole(contents).samples).fills(otherwise=0.0)
        return replace(task, preprocessing=task.preprocessing | {"fills": fills})

    def classes(self, name: str, task: Task) -> tuple[str, ...]:
        """Those of the domain's training samples, whether or not the task has them."""
        contents = self.read(name, task)
        train, _ = self._split(name, contents)
        return ordered(np.unique(contents.train.labels[train]).tolist())

    def domain(self, name: str, task: Task) -> Domain:
        if name not in self._opened or self._opened[name][0] != task:
            self._opened[name] = task, self.assemble(name, task)
        return self._opened[name][1]

    def assemble(self, name: str, task: Task, is_raw: bool = False) -> Domain:
        """With `is_raw`, the samples do not pass through the task's front end."""
        contents = self.read(name, task)
        whole, own = _whole(contents), dict(contents.own or {})
        train, test = self._split(name, contents)
        train = train[: self.settings.train_size or None]
        test = test[: self.settings.test_size or None]
        if not len(train) or not len(test):
            raise UserError(
                f"Domain '{name}' has {len(train)} training and {len(test)} test samples. "
                "It needs some of each: add more."
            )
        if task.frontend == "table":
            found = gaps.census(whole.samples)
            gaps.report(found, task, f"Domain '{name}'", is_site=True)
            own["fills"] = found.fills(otherwise=task.preprocessing.get("fills", 0.0))
            whole = replace(whole, samples=gaps.filled(whole.samples, found, own["fills"]))
        samples = whole.samples
        if not is_raw:
            samples = frontends.prepare(whole, np.union1d(train, test), task, self.settings, name)
        labels = class_indices(name, whole.labels, task.classes, truths=bool(task.frontend))
        description = f"{len(train):,} training and {len(test):,} test {contents.what}"
        if contents.test is None and train[0] == test[0]:
            description = f"{len(train):,} {contents.what}, of which {len(test):,} are also scored"
        if through := frontends.describe(task):
            description += f", {through}"
        if (labels == NO_LABEL).all():
            description += ", unlabelled"
        recipe = contents.what + frontends.recipe(task)
        names = (whole if whole.names else whole.named(str)).names
        assert names is not None
        return Domain(
            name,
            Subset(samples, train),
            Subset(samples, test),
            labels[train],
            labels[test],
            description,
            _fingerprint(recipe, whole, labels, train, test),
            Subset(names, train),
            Subset(names, test),
            own,
        )

    def _split(self, name: str, contents: Contents) -> tuple[np.ndarray, np.ndarray]:
        """Shuffled row numbers in the training part followed by the test part."""
        rows = contents.train.shuffled_rows(self.seed, name, "train")
        if contents.test is not None:
            return rows, len(rows) + contents.test.shuffled_rows(self.seed, name, "test")
        held_out = max(1, round(self.settings.test_fraction * len(rows)))
        if not self.settings.test_fraction or held_out >= len(rows):
            return rows, rows
        return rows[held_out:], rows[:held_out]


def _whole(contents: Contents) -> Part:
    return join([part for part in (contents.train, contents.test) if part is not None])


def _fingerprint(recipe: str, whole: Part, labels: np.ndarray, *splits: np.ndarray) -> str:
    hashed = hashlib.sha256(recipe.encode())
    for rows in splits:
        hashed.update(whole.digests[rows].tobytes() + labels[rows].tobytes())
    return hashed.hexdigest()[:32]
