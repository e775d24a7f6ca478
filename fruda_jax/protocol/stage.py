"""A stage that trains: it shows its losses, is saved at intervals, and resumes from its middle."""

import hashlib
import json
import logging
import math
import time
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import jax
import numpy as np

from fruda_jax import __version__
from fruda_jax.config.values import shared_values
from fruda_jax.models.network import Model, Tree
from fruda_jax.protocol.curves import Curves
from fruda_jax.protocol.site import Site
from fruda_jax.runs import snapshots
from fruda_jax.runs.events import Events
from fruda_jax.runs.progress import track
from fruda_jax.runtime import leaves, signals


class Stage:
    """One site's training, or its half of a hop, in chunks of steps.

    A snapshot holds the caller's state, any random stream that draws the batches, and the losses.
    """

    def __init__(
        self,
        site: Site,
        plan: Sequence[int],
        start: Model,
        rng: np.random.Generator | None,
        curves: Curves,
        name: tuple[str | int, ...],
        helped: str = "",
    ) -> None:
        """Sets up a stage whose `plan` has the number of steps in each chunk.

        `name` tells the stage from the site's other stages. At a collaborator, `helped` is the
        target of the hop.
        """
        self.plan, self.rng, self.curves, self.done = plan, rng, curves, 0
        self._site, self._start, self._name = site, start, name
        self._folder, self._last_saved = site.unfinished(helped), time.monotonic()

    @property
    def is_over(self) -> bool:
        return self.done == len(self.plan)

    @property
    def can_save(self) -> bool:
        return self._site.checkpoint_seconds < math.inf

    @property
    def is_due(self) -> bool:
        """Whether a snapshot should be saved now.

        A stage that has been saved before is saved at its end too, as its model is not stored yet.
        """
        interval = self._site.checkpoint_seconds
        is_late = time.monotonic() - self._last_saved >= interval or signals.saving_asked()
        return self.can_save and (is_late or (self.is_over and self._folder.exists()))

    def saved(self) -> list[int]:
        """The numbers of finished chunks at which there is a snapshot to resume from."""
        return self._snapshots.numbers() if self._folder.exists() else []

    def resume(self, state: Tree, done: int | None = None) -> tuple[Tree, dict[str, Any]]:
        """Restores the state after `done` chunks, and returns it with what was saved beside it.

        By default it restores the latest snapshot.
        """
        self.done = max(self.saved(), default=0) if done is None else done
        if self._folder.exists():
            self._snapshots.drop_after(self.done)
        if not self.done:
            return state, {}
        notes, arrays = self._snapshots.load(self.done)
        if self.rng:
            self.rng.bit_generator.state = notes["rng"]
        self.curves.values.update(notes["curves"])
        return leaves.restored_like(state, arrays["state"]), arrays["beside"]

    def chunks(self, label: str, attempt: int) -> Iterator[tuple[int, int]]:
        """Yields the index and the steps of each remaining chunk.

        A chunk counts as done as soon as it is yielded.
        """
        if self.done:
            place = sum(self.plan[: self.done]), sum(self.plan)
            logging.getLogger("fruda_jax").info("%s: resuming at step %d of %d", label, *place)
        with Events(self._site.events_folder(attempt)) as events:
            for index, steps in track(label, self.plan, first=self.done, note=self.curves.latest):
                self.done = index + 1
                yield index, steps
                events.add_losses(self.curves.values)

    def save(self, state: Tree, beside: dict[str, Any] | None = None) -> None:
        notes = {"rng": self.rng and self.rng.bit_generator.state, "curves": self.curves.values}
        arrays = {"state": [*map(leaves.plain, jax.tree.leaves(state))], "beside": beside or {}}
        self._snapshots.save(self.done, notes, arrays)
        self._last_saved = time.monotonic()

    def discard(self) -> None:
        snapshots.remove(self._folder)

    @cached_property
    def _snapshots(self) -> snapshots.Snapshots:
        """The stage's snapshots, in a folder named by a digest of all that the stage depends on.

        So no other run's state is resumed.
        """
        site, values = self._site, shared_values(self._site.settings)
        del values["domains"]  # later ones may have been added
        made_by = __version__, values, site.code(), site.data.fingerprint, self._name
        digest = hashlib.sha256(json.dumps(made_by).encode())
        # Batch statistics are left out: they may have been measured here, and a GPU does not repeat
        # them to the bit.
        for leaf in jax.tree.leaves([self._start.encoder["params"], self._start.classifier]):
            digest.update(np.asarray(leaf).tobytes())
        return snapshots.Snapshots(self._folder / digest.hexdigest()[:16])
