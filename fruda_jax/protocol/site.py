"""One site: its settings, its data and its checkpoints. It knows nothing of the others."""

import contextlib
import dataclasses
import io
import logging
import math
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np

from fruda_jax import __version__
from fruda_jax.algorithms.alignment.profile import Profile
from fruda_jax.algorithms.estimation.predictions import Predictions
from fruda_jax.config.schema import Settings
from fruda_jax.data import changes
from fruda_jax.data.columns import side_columns
from fruda_jax.data.domain import FEWEST_SAMPLES, Cohort, Reader, Task
from fruda_jax.data.outcomes import outcome_of
from fruda_jax.models.network import Model
from fruda_jax.network.team import Team
from fruda_jax.privacy.packet import Packet
from fruda_jax.privacy.store import Packets
from fruda_jax.protocol import inference, metrics
from fruda_jax.protocol.methods import Methods
from fruda_jax.protocol.splits import Splits, Unlabelled, split
from fruda_jax.runs import snapshots, versions
from fruda_jax.runs.checkpoints import NO_EXTRAS, Checkpoints, Extras
from fruda_jax.runs.events import write_events
from fruda_jax.runs.files import write_atomically, write_json
from fruda_jax.runs.records import Post, Record
from fruda_jax.runs.workdir import Workdir, folder_name
from fruda_jax.runtime import devices, seeds
from fruda_jax.runtime.errors import UserError
from fruda_jax.runtime.sharding import DataAxis

PROBE_SAMPLES = 2048  # the most samples from which distances and trust are computed
# The highest Adam learning rate, as the settings give it, at which a backbone draws no warning.
SAFE_RATE = 1e-3
INVENTORY = "inventory-1.npy"  # the name ends in the number of its format
log = logging.getLogger("fruda_jax")
T = TypeVar("T")


class Site:
    def __init__(
        self,
        name: str,
        settings: Settings,
        task: Task,
        reader: Reader,
        workdir: Workdir,
        receive_only: bool = False,
        team: Team | None = None,
    ) -> None:
        self.name, self.settings, self.task, self.team = name, settings, task, team
        self.source, self.labelled = settings.names[0], name in settings.labelled_names
        self.outcome, self.methods = outcome_of(task), Methods(settings, task)
        self.network, self.adapter = self.methods.network, self.methods.adapter
        self.rule = self.methods.rule
        self.checkpoints = Checkpoints(workdir.node(name), workdir.scratch)
        self.pools = Checkpoints(
            workdir.node(name) / "pool", workdir.scratch
        )  # see consultation.py
        self.packets = Packets(workdir, name)
        # A guarded site's own packet, once it is made.
        self.packet: Packet | None = None
        self._outputs: dict[str, tuple[Model, Any]] = {}  # see `_cached`
        self._reader, self._workdir, self._receive_only = reader, workdir, receive_only

    @cached_property
    def data(self) -> Splits:
        settings = self.settings
        validates = settings.evaluate_on == "validation" or settings.selection.error == "labelled"
        domain = self._reader.domain(self.name, self.task)
        # A model in closed form is cross-validated instead.
        hold_out = validates or (self.labelled and not self.network.has_closed_form)
        splits = split(domain, settings.seed, settings.evaluate_on, hold_out)
        if not self.labelled:
            return splits
        findings = splits.all_findings + domain.label_findings
        splits = dataclasses.replace(splits, findings=findings, scoring_findings=())
        if settings.evaluate_on == "validation" or not domain.test_is_in_train:
            return splits
        if self.name == self.source:
            return dataclasses.replace(splits, scores_its_training=True)
        return dataclasses.replace(splits, scoring=splits.validation, external=splits.scoring)

    @cached_property
    def quiet(self) -> bool:
        """Whether nothing computed from the site's data may leave it.

        A quiet site is no other site's candidate.
        """
        small = len(self.data.inputs) < FEWEST_SAMPLES
        return not self.labelled and (self._receive_only or small)

    @property
    def is_guarded(self) -> bool:
        """Whether other sites get this site's noisy packet in place of its models and records."""
        return self.settings.privacy.epsilon != "none" and not self.methods.unguarded

    @property
    def keeps_profile(self) -> bool:
        """Whether later sites will ask for this site's profile.

        They need it for a closed-form move or, if they have labels, to keep this site's classes.
        """
        followed = self.labelled and self.name != self.settings.labelled_names[-1]
        return followed or "profile" in self.adapter.needs

    @cached_property
    def records(self) -> dict[int, Record]:
        """The records of the site's finished attempts, by number."""
        stored = self.checkpoints.records()
        return {number: self._marked(stored[number]) for number in sorted(stored)}

    def check(self, alone: bool = False) -> None:
        """Opens the data, and refuses it if it cannot be used or is not what the run began with.

        With `alone`, this process hosts every site, so that nothing leaves the machine.
        """
        if change := self.change():
            raise UserError(
                f"the data of domain '{self.name}' has changed since {self._workdir.path} was "
                f"begun: {change}. To take it as the site's next version, add --update to the "
                "command that made this workdir. Otherwise, restore the data."
            )
        if int(self.name != self.source) not in self.records:
            self._check_training()
            self._check_side_columns()
        labelled = len(self.data.training.labels)
        if self.labelled and not self.records and labelled < FEWEST_SAMPLES:
            role, cure = "source", "name a larger domain first, as the source"
            if self.name != self.source:
                role, cure = (
                    "labelled domain",
                    "take the domain out of `labelled`, and give its labels to `teach` instead",
                )
            problem = (
                f"the {role} '{self.name}' has {labelled} labelled samples to train on. Its model "
                f"needs {FEWEST_SAMPLES} to serve other sites, and some hundreds to be good. Add "
                f"samples, or {cure}."
            )
            if not alone or labelled < 2:
                raise UserError(problem)
            log.warning("%s", problem)
        for path in self.checkpoints.damaged():
            log.warning("%s is damaged, and will be computed again", path)

    def _check_side_columns(self) -> None:
        known = self.data.training.annotations
        side_columns.check_found(
            self.name, self.name == self.source, known, self.task, self.settings.data
        )
        if self.labelled:
            self.outcome.require_learnable(self.name, known)

    def _check_training(self) -> None:
        """Checks, before the site trains, that its devices and learning rate suit the training."""
        if not self.methods.trains:
            if self.team:
                log.warning(
                    "'%s' fits in closed form, so only one of its processes works", self.name
                )
            return
        for section in ("source", "adapt") if self.labelled else ("adapt",):
            self.data_axis(section)
        recipe = self.methods.source if self.labelled else self.methods.hop
        is_adam = recipe.optimiser == "adam" and self.settings.model.train != "norms"
        rate = recipe.rate * (self.settings.source.encoder_share if self.labelled else 1)
        if self.network.backbone and is_adam and rate > SAFE_RATE:
            log.warning(
                "'%s' trains a backbone at the learning rate %g, which may undo its pretraining. "
                "The preset `finetune` has suitable settings: --config=folders:finetune",
                *(self.name, rate),
            )

    def data_axis(self, section: str) -> DataAxis:
        """The devices that share each batch of the section "source" or "adapt".

        The built-in small networks are faster on one device. A user's network may be large, and so
        takes all devices where its batch size allows.
        """
        batch, axis = getattr(self.settings, section).batch, DataAxis(tuple(jax.local_devices()))
        if self.team:
            axis = self.team.axis
        elif not (self.network.backbone or (self.network.is_users and axis.can_share(batch))):
            axis = DataAxis()
        axis.require_shareable(f"{section}.batch", batch)
        return axis

    def change(self) -> str:
        """How the site's data differs from that of its stored attempts; "" if it does not."""
        data = self.data
        if not (
            old := [r.data for r in self.records.values() if r.fingerprint != data.fingerprint]
        ):
            return ""
        # Versions before 0.5 kept no inventory.
        with contextlib.suppress(OSError, ValueError, EOFError):
            before = np.load(self.checkpoints.folder / INVENTORY)
            return changes.described(before, self._inventory())
        if old[0] == data.description:
            return "it has the same number of samples, but some values or labels differ"
        return f"it was {old[0]}, and is {data.description}"

    def keep_inventory(self) -> None:
        has_digests = self._reader.domain(self.name, self.task).digests is not None
        if has_digests and not (path := self.checkpoints.folder / INVENTORY).exists():
            np.save(content := io.BytesIO(), self._inventory())
            write_atomically(path, content.getvalue())

    def _inventory(self) -> np.ndarray:
        return changes.inventory(self._reader.domain(self.name, self.task))

    @property
    def version(self) -> int:
        return versions.current(self._workdir, self.name)

    @property
    def checkpoint_seconds(self) -> float:
        return math.inf if self._workdir.scratch else self._workdir.checkpoint_seconds

    def code(self) -> dict[str, str]:
        """The digests of the user's files as the run began, whatever has been edited since."""
        return self._workdir.code()

    def unfinished(self, helped: str = "") -> Path:
        """The snapshot folder of the site's own stage, or of its half of the hop of `helped`."""
        name = f"for-{folder_name(helped)}" if helped else "own"
        return self.checkpoints.folder / snapshots.UNFINISHED / name

    def events_folder(self, attempt: int) -> Path | None:
        folder = self._workdir.path / "tensorboard" / folder_name(self.name) / str(attempt)
        return None if self._workdir.scratch else folder

    def with_classes(self, more: tuple[str, ...]) -> "Site":
        """A copy of the site whose task also has these classes."""
        task = dataclasses.replace(self.task, classes=self.task.classes + more)
        return Site(self.name, self.settings, task, self._reader, self._workdir, self._receive_only)

    def rest(self) -> None:
        """Frees the site's data and cached predictions, so that they take no memory while idle."""
        vars(self).pop("data", None)
        self._outputs.clear()

    def key(self, *stage: str | int) -> np.ndarray:
        return seeds.seed_words(self.settings.seed, self.name, *stage)

    def rng(self, *stage: str | int) -> np.random.Generator:
        return seeds.generator(self.settings.seed, self.name, *stage)

    def probe(self) -> Unlabelled:
        return self.data.inputs.subset(self.rng("probe"), PROBE_SAMPLES)

    def model(self, attempt: int) -> Model:
        """The stored model of an attempt. Attempt 0 holds the source's model."""
        return self.checkpoints.model(attempt)

    def risks(self, model: Model) -> np.ndarray:
        """The model's probabilities on the site's probe samples."""
        return self._cached(
            "risks", model, lambda: inference.probabilities(self.network, model, self.probe())
        )

    def measured(self, model: Model) -> Predictions:
        """The model's outputs on the rows that are scored."""
        scoring = self.data.scoring
        return self._cached(
            "measured", model, lambda: metrics.measured(self.network, model, scoring, self.outcome)
        )

    def shown(self, model: Model) -> Predictions:
        """The predictions from which the report's curves are drawn.

        They have labels where the site's own allow a measurement. Otherwise the curves are
        estimates.
        """
        known = self.measured(model), self.risks(model)
        return self._cached(
            "shown", model, lambda: metrics.shown(self.network, model, self.data, *known)
        )

    def _cached(self, name: str, model: Model, compute: Callable[[], T]) -> T:
        """Computes a model's outputs once, since its record and its checkpoint both need them."""
        if name not in self._outputs or self._outputs[name][0] is not model:
            self._outputs[name] = model, compute()
        return self._outputs[name][1]

    def may_use(self, record: Record) -> bool:
        """Whether that attempt's model can become the site's own."""
        return bool(record.attempt and not record.declined) or self.name == self.source

    @property
    def groups(self) -> np.ndarray | None:
        """The group of each training sample. One person's samples share a group, as do copies."""
        return self._reader.domain(self.name, self.task).train_groups

    def cohort(self, task: Task) -> Cohort:
        return self._reader.cohort(self.name, task)

    def shared_model(self, attempt: int) -> Model:
        if self._shares_noisy(attempt):
            return self._noisy().model
        return handed_on(self.model(attempt), self.checkpoints.extras(attempt))

    def shared_profile(self, attempt: int) -> Profile | None:
        if self._shares_noisy(attempt):
            return self._noisy().profile
        if not attempt and self.packets.has_given:
            return self.packets.given[0].profile
        return self.checkpoints.profile(attempt)

    def shared_post(self, record: Record) -> Post:
        if self.quiet or not self.is_guarded:
            return record.post()
        post = self._noisy().post
        if self.name == self.source:
            return post
        if record.attempt:
            return dataclasses.replace(post, summary=[])
        return Post(self.name, 0, version=post.version, summary=post.summary)

    def _shares_noisy(self, attempt: int) -> bool:
        """Whether the attempt is shared from the site's own noisy packet.

        A target's attempt 0 is not: it is the source's packet, which the target hands on unchanged.
        """
        return self.is_guarded and (attempt > 0 or self.name == self.source)

    def _noisy(self) -> Packet:
        if self.packet is None:
            raise RuntimeError(f"'{self.name}' is guarded, and has no packet yet")
        return self.packet

    def store(
        self,
        record: Record,
        model: Model,
        profile: Profile | None = None,
        extras: Extras = NO_EXTRAS,
    ) -> Record:
        record = dataclasses.replace(self._marked(record), version=__version__)
        record = dataclasses.replace(record, device=devices.kind())
        # Stored so that `predict` reads new samples as these were read.
        if own := self._reader.domain(self.name, self.task).own:
            write_json(self.checkpoints.folder / "reading.json", {"format": 1, "own": own})
        write_events(self.events_folder(record.attempt), record)
        if self.may_use(record):
            extras = metrics.kept(extras, self.shown(model), self.outcome, self.risks(model))
        self.checkpoints.save(record, model, profile, extras)
        snapshots.remove(self.unfinished())
        self.records = dict(sorted((self.records | {record.attempt: record}).items()))
        return record

    def _marked(self, record: Record) -> Record:
        return dataclasses.replace(record, quiet=self.quiet)


def handed_on(model: Model, extras: Extras) -> Model:
    """The model that other sites receive: with its classifier from before calibration.

    Calibrated probabilities would flatten the next site's vote, and let its clusters stray.
    """
    return model._replace(classifier=extras.sharp or model.classifier)
