"""`ask` and `teach` at one site of a workdir, with samples and classes by name."""

import logging
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fruda_jax.config.schema import Settings
from fruda_jax.data.domain import Task
from fruda_jax.runs.files import write_json
from fruda_jax.runs.loader import Finished
from fruda_jax.runs.workdir import Workdir
from fruda_jax.runtime.errors import UserError
from fruda_jax.teaching import asked, priors, sheet, stages, store
from fruda_jax.teaching.labeller import Labeller
from fruda_jax.teaching.sample_names import SampleNames
from fruda_jax.teaching.samples import SiteSamples, open_samples

log = logging.getLogger("fruda_jax")


@dataclass(frozen=True)
class StoredSite:
    workdir: Workdir
    settings: Settings
    task: Task
    name: str

    def ask(self, count: int, data: Any) -> list[Any]:
        """The names of the next `count` samples to label.

        Only training samples are asked for, so that the test samples can still be scored.
        """
        own, earlier = self._samples(data), stages.labels_so_far(self.workdir, self.name)
        unlabelled = own.training - sum(row < own.training for row in earlier.given)
        rows = stages.learner_of(self.workdir, own).ask(
            sheet.count_to_ask(count, unlabelled), earlier
        )
        asked.keep(self.workdir, own, rows.tolist())
        names = [own.names[row] for row in rows]
        return [int(name) if name.isdecimal() else name for name in names]

    def teach(
        self,
        labels: Any,
        data: Any,
        from_files: bool,
        prior: Any = None,
        new_classes: Any = (),
        mean: Any = None,
        names: Any = None,
        names_model: Any = None,
    ) -> Finished:
        labeller = self._labeller(names, names_model)
        has_facts = labels is not None or from_files or prior is not None or mean is not None
        if not (has_facts or labeller):
            raise UserError(
                "no labels are given. Give the filled-in output of `ask` with --labels, or train "
                "on the labels in the site's own files with --use_target_labels (in Python, "
                "labels= and use_target_labels=True). Give a known class prior with --mix, or a "
                "known mean label with --mean. A model of photographs can be taught by the "
                "classes' names, with --names."
            )
        if self.workdir.is_earlier_version:
            raise UserError(
                "an earlier version cannot be taught. Finish the site's update, and then teach "
                "its latest version."
            )
        with self.workdir.claimed(self.settings, [self.name]):
            earlier = stages.labels_so_far(self.workdir, self.name)
            classes = priors.with_new_classes(self.task.classes + earlier.new_classes, new_classes)
            shares = None if prior is None else priors.parsed(prior, classes)
            mean = priors.parsed_mean(mean, classes)
            own = self._samples(data, classes[len(self.task.classes) :])
            given = self._in_files(own) if from_files else {}
            if from_files and shares is None and mean is None:
                shares, mean = stages.known_from_files(own, earlier)
            given |= {} if labels is None else self._on_sheet(own, labels)
            for at in range(len(self.task.classes + earlier.new_classes), len(classes)):
                if at not in given.values():
                    raise UserError(
                        f"no label is of the new class '{classes[at]}'. Check that the class is "
                        "spelt as it is in the labels."
                    )
            learner = stages.learner_of(self.workdir, own)
            guesses = labeller.guesses(own, learner) if labeller else None
            if (has_facts or guesses) and not stages.add_stage(
                self.workdir, own, given, shares, mean, guesses=guesses, learner=learner
            ):
                log.warning("%s has been taught these labels already", self.name)
            if (self.workdir.path / "results.json").is_file():
                results = store.with_taught(self.workdir.read("results.json"), self.workdir)
                write_json(self.workdir.path / "results.json", results)
            return store.finished(self.workdir, self.settings, self.name, None)

    def _labeller(self, names: Any, model: Any) -> Labeller | None:
        if names is not None and names is not False:
            return Labeller.of(names, model, self.task, self.settings.data)
        if model:
            raise UserError(
                "--names_model is given without --names. Add --names, or leave out --names_model."
            )
        return None

    def _samples(self, data: Any, new_classes: tuple[str, ...] = ()) -> SiteSamples:
        return open_samples(self.workdir, self.settings, self.task, self.name, data, new_classes)

    def _in_files(self, own: SiteSamples) -> dict[int, Any]:
        if not own.labels_in_files:
            raise UserError(
                f"no training sample of '{self.name}' has a label. Run `ask` to choose samples, "
                "and give their labels with --labels."
            )
        return own.labels_in_files | stages.labels_so_far(self.workdir, self.name).given

    def _on_sheet(self, own: SiteSamples, labels: Any) -> dict[int, Any]:
        if isinstance(labels, str | os.PathLike):
            where, pairs = str(labels), sheet.read_sheet(Path(labels), self.settings.data.encoding)
        else:
            where, pairs = "The labels", sheet.pairs_of(labels)
        given = sheet.labelled_rows(pairs, SampleNames(own.names, self.name), own.classes, where)
        return asked.at_their_samples(self.workdir, own, given)
