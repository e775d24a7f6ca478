"""What all readers share: ordering, splitting and labelling a domain's samples."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from fruda_jax import frontends
from fruda_jax.data import comparison, continuous, label_checks, mends
from fruda_jax.data.cache import Cache
from fruda_jax.data.classes import class_indices, class_names, listing, ordered, require_labels
from fruda_jax.data.codebook import table_schema
from fruda_jax.data.columns import gaps
from fruda_jax.data.columns.schema import Schema
from fruda_jax.data.comparison import numbers
from fruda_jax.data.comparison.inputs import levels, score_places
from fruda_jax.data.comparison.reference import holds
from fruda_jax.data.domain import Cohort, Domain, Samples, Task, has_label
from fruda_jax.data.findings import Finding
from fruda_jax.data.groups import groups_of, held_out
from fruda_jax.data.part import Contents, Part, join
from fruda_jax.data.problems import recording
from fruda_jax.data.rows import Subset, each_batch
from fruda_jax.data.settings import DataSettings
from fruda_jax.runtime.errors import UserError


class BaseReader(ABC):
    def __init__(self, settings: DataSettings, seed: int) -> None:
        self.settings = settings
        self.seed = seed
        self.cache = Cache(settings)
        self.class_names: Sequence[str] = ()  # for messages, where the labels stand in for them
        self._opened: dict[str, tuple[Task, Domain]] = {}

    @abstractmethod
    def task(self, source: str) -> Task: ...

    @abstractmethod
    def read(self, name: str, task: Task) -> Contents:
        """A domain's samples in any order. They are raw: no front end has seen them."""

    def completed(self, task: Task, source: str) -> Task:
        """With what the source's samples tell: the classes, statistics, and what fills a gap."""
        self._check_named_columns(task)
        given = comparison.given_mends(source, task, self.settings)
        contents = self._read(source, task, given)
        is_declared = "codebook" in task.preprocessing
        if not is_declared and self._is_regression(_whole(contents).labels):
            task = task.at_site({"regression": True})
            contents = self._read(source, task, given)  # now with the table's own decimal mark
        whole = _whole(contents)
        is_test = np.arange(len(whole)) >= len(contents.train)
        task = self.with_labels(task, source, whole.labels, is_test, whole.names)
        count, classes = len(score_places(task)), len(task.classes)
        if count and task.is_regression:
            raise UserError("data.score_column is for classes, and the labels are numbers.")
        if count not in (0, classes, classes == 2):
            raise UserError(
                f"data.score_column names {count} of the table's columns, for {classes} classes. "
                f"Name one for each, in this order: {listing(task.classes)}."
            )
        if task.frontend not in ("table", "series"):
            return task
        train, labels = self._split(source, contents)[0], _labels(source, whole, task)
        labels = _without_gap_values(source, labels, task)[0]
        train = train[has_label(labels[train])]
        labels = continuous.strata(labels[train]) if task.is_regression else labels[train]
        task, own = comparison.described(task, Subset(whole.samples, train), labels, given)
        if task.frontend != "table":
            return task
        found = gaps.count_gaps(comparison.mended(whole, comparison.with_mends(task, own)).samples)
        return task.at_site({"fills": gaps.fills(found, task, {})})

    def with_labels(
        self, task: Task, source: str, labels: np.ndarray, is_test: np.ndarray, rows: Samples | None
    ) -> Task:
        """With the classes that the source's labels name, or as regression."""
        if task.classes and "codebook" in task.preprocessing:
            require_labels(source, ~np.isin(labels[~is_test], task.classes))
            return task
        is_regression = task.is_regression or self._is_regression(labels)
        values = continuous.numbers_of(labels) if len(set(labels) - {""}) == 1 else np.zeros(0)
        if is_regression:
            values = continuous.checked_numbers(source, labels, rows)
            require_labels(source, np.isnan(values[~is_test]))
        if not np.isinf(values).any():
            continuous.require_varied(source, values, rows)
        if is_regression:
            origin = continuous.origin_of(_without_gap_values(source, values, task)[0])
            return task.at_site({"regression": True}).with_label_origin(origin)
        return replace(task, classes=class_names(source, labels[~is_test], labels[is_test]))

    def classes(self, name: str, task: Task) -> tuple[str, ...]:
        """Those of the domain's training samples, whether or not the task has them."""
        if task.is_regression or "codebook" in task.preprocessing:
            return ()
        contents = self._read(name, task, comparison.given_mends(name, task, self.settings))
        train = self._split(name, contents)[0]
        return ordered(np.unique(contents.train.labels[train]).tolist())

    def domain(self, name: str, task: Task) -> Domain:
        if name not in self._opened or self._opened[name][0] != task:
            self._opened[name] = task, self.assemble(name, task)
        return self._opened[name][1]

    def assemble(self, name: str, task: Task, is_raw: bool = False) -> Domain:
        """With `is_raw`, the samples do not pass through the task's front end."""
        contents, found = self._compared(name, task)
        whole, own = _whole(contents), dict(contents.own or {})
        train, test, groups = self._split(name, contents)
        train = train[: self.settings.train_size or None]
        test = test[: self.settings.test_size or None]
        if not len(train) or not len(test):
            raise UserError(
                f"Domain '{name}' has {len(train)} training and {len(test)} test samples. "
                "It needs some of each: add more."
            )
        own |= {"mends": mends.stored(found.mends)} if found.mends else {}
        mended = comparison.mended(whole, task.at_site(own))
        if task.frontend == "table":
            counts = gaps.count_gaps(mended.samples)
            gaps.report(counts, task, f"Domain '{name}'", is_site=True)
            own["fills"] = gaps.fills(counts, task, found.unmarked or {})
            own |= {"unmarked": list(found.unmarked)} if found.unmarked else {}
            mended = replace(mended, samples=gaps.filled(mended.samples, counts, task.at_site(own)))
        samples, unread = mended.samples, frontends.findings(name, whole, task, self.settings)
        if not is_raw:
            samples = frontends.prepare(mended, np.union1d(train, test), task, self.settings, name)
        as_written = _labels(name, whole, task)
        labels, gap_values = _without_gap_values(name, as_written, task)
        description = f"{len(train):,} training and {len(test):,} test {contents.what}"
        if test_is_in_train := bool(contents.test is None and train[0] == test[0]):
            description = f"{len(train):,} {contents.what}, of which {len(test):,} are also scored"
        if through := frontends.describe(task):
            description += f", {through}"
        if not has_label(labels).any():
            description += ", unlabelled"
        recipe = contents.what + frontends.recipe(task)
        names = (whole if whole.names else whole.named(str)).names
        assert names is not None
        classes = self.class_names or task.classes
        odd_labels = (
            continuous.wild(name, labels, names)
            if task.is_regression
            else label_checks.strays(name, classes, labels)
        )
        return Domain(
            name,
            Subset(samples, train),
            Subset(samples, test),
            labels[train],
            labels[test],
            description,
            _fingerprint(recipe, whole, as_written, train, test),
            Subset(names, train),
            Subset(names, test),
            own,
            (*found.findings, *unread, *gap_values, *label_checks.of_classes(classes)),
            (*odd_labels, *_people_in_both(name, contents)),
            found.unfamiliar,
            None if groups is None else groups[train],
            whole.digests[np.concatenate([train, test])],
            test_is_in_train,
            _share_of_other_classes(whole.labels, labels) if task.classes else 0.0,
        )

    def cohort(self, name: str, task: Task) -> Cohort:
        """Nothing is held out or capped, or one more row would push another out."""
        contents, found = self._compared(name, task)
        part, plain = contents.train, task.at_site(dict(contents.own or {}) | {"marked_gaps": []})
        is_declared, is_training = "codebook" in task.preprocessing, contents.is_training
        if is_training is not None and not is_training.all() and (is_declared or is_training.any()):
            part = part.take(np.flatnonzero(is_training))
        part = comparison.mended(part, comparison.with_mends(plain, found.mends))
        if is_declared and task.frontend == "table" and len(part):  # a broken row may be several
            is_empty = np.concatenate([np.isnan(b).all(axis=1) for b in each_batch(part.samples)])
            part = part.take(np.flatnonzero(~is_empty))
        samples = frontends.prepare(part, np.arange(len(part)), task, self.settings, name)
        persons = part.persons
        if persons is None and self.settings.group_column not in ("", "none"):
            raise UserError(
                f"data.group_column is '{self.settings.group_column}', but the data of '{name}' "
                "has no such column to spare. Name the one that tells people apart."
            )
        if persons is not None:  # a row that names no one is a person of its own
            named = np.unique(persons, return_inverse=True)[1]
            persons = np.where(persons > 0, named, len(part) + np.arange(len(part)))
        labels = part.labels
        if task.is_regression:
            values = _without_gap_values(name, continuous.numbers_of(labels), task)[0]
            labels = np.where(np.isnan(values), "", labels)
        return Cohort(samples, part.samples, labels, persons)

    def _is_regression(self, labels: np.ndarray) -> bool:
        wanted = self.settings.task
        return continuous.are_continuous(labels) if wanted == "auto" else wanted == "regression"

    def _read(self, name: str, task: Task, own: mends.Mends) -> Contents:
        contents = self.read(name, comparison.as_read(comparison.with_mends(task, own)))
        if not (codebook := table_schema.of_task(task)):
            return contents

        def declared(part: Part) -> Part:
            """Its labels may have been given apart from the table."""
            cells, codes = np.unique(part.labels, return_inverse=True)
            return part.labelled(np.array([*map(codebook.label.label, cells.tolist())], str)[codes])

        test = None if contents.test is None else declared(contents.test)
        return contents._replace(train=declared(contents.train), test=test)

    def _compared(self, name: str, task: Task) -> tuple[Contents, comparison.Compared]:
        given = comparison.given_mends(name, task, self.settings)
        with recording() as recorded:
            contents = self._read(name, task, given)
        if "reference" not in task.preprocessing or not len(whole := _whole(contents)):
            return contents, comparison.Compared(given, [])
        found = comparison.compared(name, whole, task, given, recorded)
        if any(found.mends[c] != given.get(c) for c in found.mends.keys() & levels(task).keys()):
            contents = self._read(name, task, found.mends)  # now with its own spellings
        return contents, found

    def _check_named_columns(self, task: Task) -> None:
        for field in "categories", "group_column", "score_column":
            if getattr(self.settings, field) not in ("", "none") and not Schema.of(task):
                raise UserError(f"data.{field} names a column, but the source holds no table.")

    def _split(
        self, name: str, contents: Contents
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """Shuffled row numbers in the training part followed by the test part; and the groups."""
        rows = contents.train.shuffled_rows(self.seed, name, "train")
        groups = groups_of(contents.train, self.settings)
        if contents.test is not None:
            return rows, len(rows) + contents.test.shuffled_rows(self.seed, name, "test"), groups
        wanted = max(1, round(self.settings.test_fraction * len(rows)))
        if not self.settings.test_fraction or wanted >= len(rows):
            return rows, rows, groups
        is_test = held_out(None if groups is None else groups[rows], len(rows), wanted)
        return rows[~is_test], rows[is_test], groups


def _labels(name: str, whole: Part, task: Task) -> np.ndarray:
    if task.is_regression:
        return continuous.checked_numbers(name, whole.labels, whole.names)
    return class_indices(name, whole.labels, task.classes, truths=bool(task.frontend))


def _without_gap_values(
    site: str, labels: np.ndarray, task: Task
) -> tuple[np.ndarray, list[Finding]]:
    """Labels that are numbers, with NaN for those that can only stand for a gap, as -999 does."""
    known = labels[np.isfinite(labels) & ("codebook" not in task.preprocessing)]
    fault = numbers.gap_values(known, None) if labels.dtype.kind == "f" and len(known) else None
    if not (fault and fault.mend):
        return labels, []
    message = (
        f"{site}, the labels: {fault.evidence}. Those are read as no label. To say so yourself, "
        f"set --config.data.missing={','.join(fault.mend.values)}"
    )
    is_gap = holds(labels, [*fault.mend.numbers()])
    return np.where(is_gap, np.nan, labels), [Finding(None, message)]


def _share_of_other_classes(written: np.ndarray, labels: np.ndarray) -> float:
    is_written = written != ""
    return round(100 * float((is_written & ~has_label(labels)).sum() / max(is_written.sum(), 1)), 2)


def _people_in_both(name: str, contents: Contents) -> Iterator[Finding]:
    train, test = contents.train.persons, getattr(contents.test, "persons", None)
    if (
        train is not None
        and test is not None
        and (count := np.intersect1d(train, test).astype(bool).sum())
    ):
        yield Finding(
            None,
            f"{name}: {count:,} people have rows in both its training and its test data, so its "
            "test accuracy is too high. Put each person's rows on one side.",
        )


def _whole(contents: Contents) -> Part:
    return join([part for part in (contents.train, contents.test) if part is not None])


def _fingerprint(recipe: str, whole: Part, labels: np.ndarray, *splits: np.ndarray) -> str:
    hashed = hashlib.sha256(recipe.encode())
    for rows in splits:
        hashed.update(whole.digests[rows].tobytes() + labels[rows].tobytes())
    return hashed.hexdigest()[:32]
