"""One site: its settings, its data and its checkpoints. It knows nothing of the others."""

import dataclasses
import logging
from functools import cached_property

import numpy as np

from fruda_jax import __version__, seeds
from fruda_jax.config.schema import Settings
from fruda_jax.data.domain import Reader, Task
from fruda_jax.errors import UserError
from fruda_jax.models.network import Model
from fruda_jax.protocol import methods
from fruda_jax.protocol.splits import Splits, Unlabelled, split
from fruda_jax.runs.checkpoints import Checkpoints
from fruda_jax.runs.events import write_events
from fruda_jax.runs.files import write_json
from fruda_jax.runs.records import Record
from fruda_jax.runs.workdir import Workdir, folder_name

FEWEST_SHARED = 10  # no statistic of fewer samples leaves a node
PROBE_SAMPLES = 2048  # for distances and trust
log = logging.getLogger("fruda_jax")


class Site:
    def __init__(
        self,
        name: str,
        settings: Settings,
        task: Task,
        reader: Reader,
        workdir: Workdir,
        receive_only: bool = False,
    ) -> None:
        self.name, self.settings, self.task = name, settings, task
        self.source = settings.names[0]
        self.methods = methods.build(settings, task)
        self.network = self.methods.network
        self.checkpoints = Checkpoints(workdir.node(name), workdir.scratch)
        self._reader, self._workdir, self._receive_only = reader, workdir, receive_only

    @cached_property
    def data(self) -> Splits:
        settings = self.settings
        validates = settings.evaluate_on == "validation" or settings.selection.error == "labelled"
        domain = self._reader.domain(self.name, self.task)
        return split(
            domain, settings.seed, settings.evaluate_on, validates or self.name == self.source
        )

    @cached_property
    def quiet(self) -> bool:
        """Whether nothing computed from its data may leave it. It is then no one's candidate."""
        small = len(self.data.inputs) < FEWEST_SHARED
        return self.name != self.source and (self._receive_only or small)

    @cached_property
    def records(self) -> dict[int, Record]:
        """Its finished attempts, by number."""
        stored = self.checkpoints.records()
        return {number: self._marked(stored[number]) for number in sorted(stored)}

    def check(self) -> None:
        """Opens the data, and refuses it if it cannot be used or is not what the run began with."""
        data = self.data
        if any(record.fingerprint != data.fingerprint for record in self.records.values()):
            raise UserError(
                f"the data of domain '{self.name}' has changed since {self._workdir.path} was "
                f"begun. It was: {next(iter(self.records.values())).data}. It is: "
                f"{data.description}. Restore it, or use a new --workdir."
            )
        labelled = len(data.training.labels)
        if self.name == self.source and not self.records and labelled < FEWEST_SHARED:
            raise UserError(
                f"the source '{self.name}' has {labelled} labelled samples to train on, once some "
                f"are held out. Its model leaves its node, so it needs {FEWEST_SHARED}, and some "
                "hundreds to be good. Add samples, or name a larger domain first."
            )
        for path in self.checkpoints.damaged():
            log.warning("%s is damaged, and will be computed again", path)

    def rest(self) -> None:
        """An idle site's data stays on disk."""
        vars(self).pop("data", None)

    def key(self, *stage: str | int) -> np.ndarray:
        return seeds.seed_words(self.settings.seed, self.name, *stage)

    def rng(self, *stage: str | int) -> np.random.Generator:
        return seeds.generator(self.settings.seed, self.name, *stage)

    def probe(self) -> Unlabelled:
        return self.data.inputs.subset(self.rng("probe"), PROBE_SAMPLES)

    def model(self, attempt: int) -> Model:
        """That of attempt 0 is the source's."""
        return self.checkpoints.model(attempt)

    def copy_of(self, owner: str, before: int) -> Model | None:
        """The owner's model, if one of this site's earlier attempts received it."""
        for number, record in self.records.items():
            if number < before and owner in record.received:
                return self.checkpoints.model(number, owner if number else None)
        return None

    def store(self, record: Record, model: Model, received: dict[str, Model]) -> Record:
        record = dataclasses.replace(self._marked(record), version=__version__)
        if own := self._reader.domain(self.name, self.task).own:  # `predict` reads as it was read
            write_json(self.checkpoints.folder / "reading.json", {"format": 1, "own": own})
        if not self._workdir.scratch:
            events = self._workdir.path / "tensorboard" / folder_name(self.name)
            write_events(events / str(record.attempt), record)
        self.checkpoints.save(record, model, received)
        self.records = dict(sorted((self.records | {record.attempt: record}).items()))
        return record

    def _marked(self, record: Record) -> Record:
        return dataclasses.replace(record, quiet=self.quiet)
