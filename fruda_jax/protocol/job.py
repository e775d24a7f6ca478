"""What one process holds during a run. Idle domains' data and models stay on disk."""

import collections
import math
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from fruda_jax import seeds
from fruda_jax.config.schema import Settings
from fruda_jax.data.domain import Reader, Task
from fruda_jax.errors import UserError
from fruda_jax.models.network import Model
from fruda_jax.network.link import Link
from fruda_jax.network.runtime import Runtime
from fruda_jax.protocol import methods
from fruda_jax.protocol.board import Board
from fruda_jax.protocol.site import Site, Unlabelled, split
from fruda_jax.runs.checkpoints import Checkpoints
from fruda_jax.runs.events import write_events
from fruda_jax.runs.records import Record
from fruda_jax.runs.workdir import Workdir, folder_name

OPEN_SITES = 4
PROBE_SAMPLES = 2048  # for distances and trust


@dataclass
class Attempt:
    """One try of one target. Its values are filled in only on the nodes that may know them."""

    target: str
    number: int
    link: Link
    collaborators: list[str] = field(default_factory=list)
    received: dict[str, Model | None] = field(default_factory=dict)
    scores: list[dict[str, Any]] = field(default_factory=list)


class Job:
    def __init__(
        self,
        settings: Settings,
        task: Task,
        reader: Reader,
        runtime: Runtime,
        workdir: Workdir,
        shared_sources: Path | None = None,
    ) -> None:
        self.settings, self.task, self.runtime, self.workdir = settings, task, runtime, workdir
        self.shared_sources = shared_sources
        self.methods = methods.build(settings, task)
        self.network = self.methods.network
        self.board = Board(settings.names[0], settings.trust.enabled)
        self.hosts = runtime.hosts
        self.stored: set[tuple[str, int]] = set()  # the attempts that an earlier job finished
        self._reader = reader
        self.site = lru_cache(OPEN_SITES)(self._open)

    def _open(self, name: str) -> Site:
        if not self.hosts(name):
            raise RuntimeError(f"domain '{name}' belongs to another process")
        settings = self.settings
        validates = settings.evaluate_on == "validation" or settings.selection.error == "labelled"
        domain = self._reader.domain(name, self.task)
        return split(
            domain, settings.seed, settings.evaluate_on, validates or name == self.board.source
        )

    def key(self, domain: str, *stage: str | int) -> Any:
        return seeds.seed_words(self.settings.seed, domain, *stage)

    def rng(self, domain: str, *stage: str | int) -> np.random.Generator:
        return seeds.generator(self.settings.seed, domain, *stage)

    def probe(self, name: str) -> Unlabelled:
        return self.site(name).inputs.subset(self.rng(name, "probe"), PROBE_SAMPLES)

    def checkpoints(self, name: str) -> Checkpoints:
        return Checkpoints(self.workdir.node(name))

    def model(self, name: str) -> Model:
        return self.checkpoints(name).model(self.board.current(name).attempt)

    def begin(self, target: str, number: int) -> Attempt:
        return Attempt(target, number, Link(self.runtime))

    def fetch(self, attempt: Attempt, owner: str) -> Any:
        """A candidate's model, on the target's node. It crosses once: candidates never change."""
        target = attempt.target
        if (holder := self.board.holder(target, owner)) is not None:
            if not self.hosts(target):
                return None
            return self.checkpoints(target).model(holder, owner if holder else None)
        if owner not in attempt.received:
            sent = attempt.link.send("model", owner, target, lambda: self.model(owner)._asdict())
            attempt.received[owner] = sent and Model(**sent)
        return attempt.received[owner]

    def finish(self, record: Record, model: Model, received: dict[str, Any]) -> None:
        """Stores an attempt, and only then tells the others."""
        name = folder_name(record.domain)
        write_events(self.workdir.path / "tensorboard" / name / str(record.attempt), record)
        self.checkpoints(record.domain).save(record, model, received)
        self.announce(record)

    def announce(self, record: Record) -> None:
        topic = f"{folder_name(record.domain)}/{record.attempt}"
        self.runtime.announce("record", topic, record.to_json())

    def enter(self, name: str) -> Record:
        """Waits for the domain's next attempt to be finished, and puts it on the board."""
        topic = f"{folder_name(name)}/{len(self.board.history.get(name, []))}"
        record = Record.from_json(self.runtime.hear("record", topic))
        self.board.add(record)
        return record


class Curves:
    """Losses over a stage. A loss that is not finite stops the run."""

    def __init__(self, stage: str, rate_fields: str) -> None:
        self._stage, self._rate_fields = stage, rate_fields
        self.values: dict[str, list[float]] = collections.defaultdict(list)

    def add(self, steps: int, **losses: Any) -> None:
        step = steps + int(sum(self.values["step"][-1:]))
        self.values["step"].append(step)
        for name, loss in losses.items():
            self.require_finite(f"the {name} loss by step {step}", float(loss))
            self.values[name].append(round(float(loss), 4))

    def require_finite(self, what: str, value: float) -> None:
        if not math.isfinite(value):
            raise UserError(
                f"{self._stage} diverged: {what} is NaN or infinite. Lower {self._rate_fields}, "
                "and use a new --workdir."
            )
