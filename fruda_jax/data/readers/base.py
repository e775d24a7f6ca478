"""What all readers share: ordering, splitting and labelling a domain's samples."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from fruda_jax import frontends
from fruda_jax.data import comparison, continuous, mends
from fruda_jax.data.annotations import NO_ANNOTATIONS
from fruda_jax.data.cache import Cache
from fruda_jax.data.classes import listing, ordered
from fruda_jax.data.codebook import table_schema
from fruda_jax.data.columns import gaps, side_columns
from fruda_jax.data.columns.schema import Schema
from fruda_jax.data.comparison.inputs import levels, score_places
from fruda_jax.data.domain import Cohort, Domain, Samples, Task, has_label
from fruda_jax.data.findings import Finding
from fruda_jax.data.groups import groups_of, held_out
from fruda_jax.data.outcomes import follow_up_headings, horizon, outcome_of
from fruda_jax.data.part import Contents, Part, join
from fruda_jax.data.problems import recording
from fruda_jax.data.rows import Subset, each_batch
from fruda_jax.data.settings import DataSettings
from fruda_jax.runtime.errors import UserError

NAMING_COLUMNS = (
    "categories",
    "group_column",
    "score_column",
    "time_column",
    "weight_column",
    "subgroups",
)


class BaseReader(ABC):
    def __init__(self, settings: DataSettings, seed: int) -> None:
        self.settings = settings
        self.seed = seed
        self.cache = Cache(settings)
        # The classes' names for messages, where the labels only stand in for them.
        self.class_names: Sequence[str] = ()
        self._opened: dict[str, tuple[Task, Domain]] = {}

    @abstractmethod
    def task(self, source: str) -> Task: ...

    @abstractmethod
    def read(self, name: str, task: Task) -> Contents:
        """A domain's samples in any order. They are raw: no front end has seen them."""

    def completed(self, task: Task, source: str) -> Task:
        """The task, completed from the source's samples.

        They give the classes, the reference statistics and the imputation values.
        """
        self._check_named_columns(task)
        task = horizon.with_horizon(task, self.settings)
        given = self._given_mends(source, task)
        contents = self._read(source, task, given)
        if (guessed := self._with_kind_of_labels(task, _whole(contents).labels)) != task:
            task = guessed
            contents = self._read(source, task, given)  # now with the table's own decimal mark
        whole = _whole(contents)
        is_test = np.arange(len(whole)) >= len(contents.train)
        task = outcome_of(task).settled(
            source, whole.labels, is_test, whole.names, whole.annotations
        )
        count, classes = len(score_places(task)), len(task.classes)
        if count and not classes:
            raise UserError(
                "data.score_column is for classification, but the labels are numbers (regression)."
            )
        if count not in (0, classes, classes == 2):
            raise UserError(
                f"data.score_column names {count} of the table's columns, for {classes} classes. "
                f"Name one column for each class, in this order: {listing(task.classes)}."
            )
        if task.frontend not in ("table", "series"):
            return task
        outcome, train = outcome_of(task), self._split(source, contents)[0]
        labels = outcome.cleaned(outcome.as_written(source, whole))
        train = train[has_label(labels[train])]
        labels = outcome.strata(labels[train])
        task, own = comparison.described(task, Subset(whole.samples, train), labels, given)
        if task.frontend != "table":
            return task
        task = follow_up_headings.with_known_at_baseline(task, source, self.settings)
        found = gaps.count_gaps(comparison.mended(whole, comparison.with_mends(task, own)).samples)
        return task.at_site({"fills": gaps.fills(found, task, {})})

    def with_labels(
        self, task: Task, source: str, labels: np.ndarray, is_test: np.ndarray, rows: Samples | None
    ) -> Task:
        """The task with the classes that the source's labels name, or as a regression task."""
        task = self._with_kind_of_labels(task, labels)
        return outcome_of(task).settled(source, labels, is_test, rows, NO_ANNOTATIONS)

    def classes(self, name: str, task: Task) -> tuple[str, ...]:
        """The classes of the domain's training samples, whether or not the task has them."""
        if not outcome_of(task).takes_new_classes:
            return ()
        contents = self._read(name, task, self._given_mends(name, task))
        train = self._split(name, contents)[0]
        return ordered(np.unique(contents.train.labels[train]).tolist())

    def domain(self, name: str, task: Task) -> Domain:
        if name not in self._opened or self._opened[name][0] != task:
            self._opened[name] = task, self.assemble(name, task)
        return self._opened[name][1]

    def assemble(self, name: str, task: Task, is_raw: bool = False) -> Domain:
        """Reads, mends, splits and labels a domain.

        With `is_raw`, the samples do not pass through the task's front end.
        """
        contents, found = self._compared(name, task)
        whole, own = _whole(contents), dict(contents.own or {})
        train, test, groups = self._split(name, contents)
        train = train[: self.settings.train_size or None]
        test = test[: self.settings.test_size or None]
        if not len(train) or not len(test):
            raise UserError(
                f"Domain '{name}' has {len(train)} training and {len(test)} test samples. "
                "It needs at least one of each: add more samples."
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
        outcome = outcome_of(task)
        labels = outcome.cleaned(as_written := outcome.as_written(name, whole))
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
        spoken = outcome_of(replace(task, classes=tuple(self.class_names or task.classes)))
        noticed = spoken.findings(name, replace(whole, names=names), as_written, self.settings)
        known = replace(whole.annotations, persons=whole.persons)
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
            (*found.findings, *unread, *noticed.always),
            (*noticed.if_trained, *_people_in_both(name, contents)),
            found.unfamiliar,
            None if groups is None else groups[train],
            whole.digests[np.concatenate([train, test])],
            test_is_in_train,
            _share_of_other_classes(whole.labels, labels) if task.classes else 0.0,
            outcome.with_censoring(known.take(train)),
            outcome.with_censoring(known.take(test)),
            tuple(noticed.if_scored),
        )

    def mends_of(self, name: str, task: Task) -> mends.Mends:
        """The corrections to a domain's columns, both those given and those found."""
        return self._compared(name, task)[1].mends

    def cohort(self, name: str, task: Task) -> Cohort:
        """All of a domain's training samples, for its packet.

        Nothing is held out or capped, or else adding one row could push another out.
        """
        contents, found = self._compared(name, task)
        part, plain = contents.train, task.at_site(dict(contents.own or {}) | {"marked_gaps": []})
        is_declared, is_training = task.has_codebook, contents.is_training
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
                "has no such column, or uses it for something else. Name the column that "
                "identifies each person."
            )
        if persons is not None:  # a row that names no one is a person of its own
            named = np.unique(persons, return_inverse=True)[1]
            persons = np.where(persons > 0, named, len(part) + np.arange(len(part)))
        return Cohort(
            samples, part.samples, outcome_of(task).spelt(part), persons, part.annotations
        )

    def _with_kind_of_labels(self, task: Task, labels: np.ndarray) -> Task:
        """The task, made a regression task if the labels or data.task say so.

        A task whose kind of labels is already settled is left as it is.
        """
        if not outcome_of(task).takes_new_classes:
            return task
        wanted = self.settings.task
        if wanted == "regression" or (wanted == "auto" and continuous.are_continuous(labels)):
            return task.at_site({"regression": True})
        return task

    def _given_mends(self, name: str, task: Task) -> mends.Mends:
        return comparison.given_mends(name, task, self.settings, outcome_of(task).headings)

    def _read(self, name: str, task: Task, own: mends.Mends) -> Contents:
        outcome, codebook = outcome_of(task), table_schema.of_task(task)
        to_read = comparison.with_mends(outcome.to_read(name, self.settings), own)
        contents = self.read(name, comparison.as_read(to_read))

        def prepared(part: Part) -> Part:
            if codebook:  # its labels may have been given apart from the table
                cells, codes = np.unique(part.labels, return_inverse=True)
                part = part.labelled(
                    np.array([*map(codebook.label.label, cells.tolist())], str)[codes]
                )
            return outcome.prepared(name, _with_sound_weights(name, part, task), self.settings)

        test = None if contents.test is None else prepared(contents.test)
        return contents._replace(train=prepared(contents.train), test=test)

    def _compared(self, name: str, task: Task) -> tuple[Contents, comparison.Compared]:
        given = self._given_mends(name, task)
        with recording() as recorded:
            contents = self._read(name, task, given)
        if "reference" not in task.preprocessing or not len(whole := _whole(contents)):
            return contents, comparison.Compared(given, [])
        found = comparison.compared(name, whole, task, given, recorded)
        if any(found.mends[c] != given.get(c) for c in found.mends.keys() & levels(task).keys()):
            # Now with the site's spellings of categories.
            contents = self._read(name, task, found.mends)
        return contents, found

    def _check_named_columns(self, task: Task) -> None:
        for field in NAMING_COLUMNS:
            if getattr(self.settings, field) not in ("", "none") and not Schema.of(task):
                raise UserError(f"data.{field} names a column, but the source holds no table.")

    def _split(
        self, name: str, contents: Contents
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """The shuffled training rows, the shuffled test rows, and the training part's groups.

        Rows are numbered through the training part and then the test part.
        """
        rows = contents.train.shuffled_rows(self.seed, name, "train")
        groups = groups_of(contents.train, self.settings)
        if contents.test is not None:
            return rows, len(rows) + contents.test.shuffled_rows(self.seed, name, "test"), groups
        wanted = max(1, round(self.settings.test_fraction * len(rows)))
        if not self.settings.test_fraction or wanted >= len(rows):
            return rows, rows, groups
        is_test = held_out(None if groups is None else groups[rows], len(rows), wanted)
        return rows[~is_test], rows[is_test], groups


def _with_sound_weights(site: str, part: Part, task: Task) -> Part:
    """The part with its sample weights checked.

    Only a row with a label needs a weight. A row whose weight is 0 loses its label.
    """
    if (weights := part.annotations.weights) is None:
        return part
    is_bad = ~(np.isfinite(weights) & (weights >= 0)) & (part.labels != "")
    weights = side_columns.without_misfits(
        site, side_columns.WEIGHT, weights, is_bad, part.names, task
    )
    weights = np.where(np.isfinite(weights) & (weights > 0), weights, 0.0)
    known = replace(part.annotations, weights=weights)
    return replace(part, labels=np.where(weights > 0, part.labels, ""), annotations=known)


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
            "test accuracy is too high. Put all of a person's rows in the same split.",
        )


def _whole(contents: Contents) -> Part:
    return join([part for part in (contents.train, contents.test) if part is not None])


def _fingerprint(recipe: str, whole: Part, labels: np.ndarray, *splits: np.ndarray) -> str:
    hashed = hashlib.sha256(recipe.encode())
    for rows in splits:
        hashed.update(whole.digests[rows].tobytes() + labels[rows].tobytes())
        hashed.update(whole.annotations.take(rows).outcome_bytes())
    return hashed.hexdigest()[:32]
