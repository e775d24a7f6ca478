"""Runs a stage's compiled steps on all of a site's devices, with its batches sent ahead.

The state stays on the devices from the first step to the last. If several processes share the
site, the lead tells its assistants what it does and they do the same. Each reads its own part of
every batch from its own copy of the data, so no sample passes between them.
"""

import collections
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from fruda_jax.algorithms.alignment.profile import Profile
from fruda_jax.algorithms.fruda import dils
from fruda_jax.algorithms.training import sgd, supervised, unsupervised
from fruda_jax.algorithms.training.sgd import Recipe, TrainState
from fruda_jax.algorithms.training.supervised import Batch
from fruda_jax.models.network import Model, Tree
from fruda_jax.protocol.methods import Methods
from fruda_jax.protocol.site import Site
from fruda_jax.runtime import leaves
from fruda_jax.runtime.errors import UserError
from fruda_jax.runtime.sharding import DataAxis

# The most steps, and the most bytes of samples, in one compiled run of steps.
MOST_STEPS, MOST_BYTES = 100, 2**26


class Draw(NamedTuple):
    """The batches of several steps, not yet read."""

    rows: np.ndarray  # (steps, batch), among the samples of the site's training split
    labels: np.ndarray  # true labels or pseudo-labels

    def in_runs(self, steps: int) -> Iterator["Draw"]:
        for start in range(0, len(self.rows), steps):
            yield Draw(self.rows[start : start + steps], self.labels[start : start + steps])


def steps_a_run(site: Site, steps: int, batch: int) -> int:
    """The number of steps in one compiled run.

    Where possible it divides `steps`, since a shorter last run would be compiled anew.
    """
    value_bytes = 1 if site.network.backbone else 4  # as `sgd.augment_ahead` holds them
    fitting = MOST_BYTES // (value_bytes * batch * np.prod(site.task.shape))
    most = int(np.clip(fitting, 1, MOST_STEPS))
    return next((size for size in range(most, most // 2, -1) if not steps % size), most)


def _source(methods: Methods, state: TrainState, key: jax.Array, data: Batch) -> Tree:
    return supervised.steps(methods.source, state, key, data)


def _method(
    methods: Methods, state: TrainState, key: jax.Array, data: Batch, *profile: jax.Array
) -> Tree:
    return unsupervised.steps(methods.method, methods.local, state, key, data, Profile(*profile))


def _target(
    methods: Methods, state: TrainState, key: jax.Array, data: Batch, *weights: jax.Array
) -> Tree:
    state, buffers, info = dils.target_round(methods.game, methods.hop, state, weights, key, data)
    return state, (buffers, info)


def _collaborator(
    methods: Methods, state: TrainState, key: jax.Array, data: Batch, weights: jax.Array
) -> Tree:
    return dils.moving_collaborator_round(methods.game, methods.hop, state, weights, key, data)


class Program(NamedTuple):
    run: Callable[..., tuple[TrainState, Tree]]  # (methods, state, key, data, *arrays)
    recipe: Callable[[Methods], Recipe]
    section: str  # the section of the settings that holds the batch size


PROGRAMS = {
    "source": Program(_source, lambda methods: methods.source, "source"),
    "method": Program(_method, lambda methods: methods.local, "adapt"),
    "target": Program(_target, lambda methods: methods.hop, "adapt"),
    "collaborator": Program(_collaborator, lambda methods: methods.hop, "adapt"),
}


class _Part:
    """One process's part of the training."""

    def __init__(self, site: Site, program: Program, axis: DataAxis) -> None:
        self._site, self._program, self._axis = site, program, axis
        self._samples, self._reader = site.data.inputs.samples, ThreadPoolExecutor(1)
        self._ahead: collections.deque[Future[Batch]] = collections.deque()
        self._state: Any = None

    @property
    def state(self) -> TrainState:
        return self._axis.local(self._state)  # type: ignore[no-any-return]

    def load(self, state: TrainState) -> None:
        self._state = self._axis.replicated(state)

    def queue(self, draw: Draw) -> None:
        self._ahead.append(self._reader.submit(self._read, draw))

    def next_batches(self) -> Batch:
        return self._ahead.popleft().result()

    def run(self, key: np.ndarray, *arrays: Any) -> Tree:
        key, arrays = self._axis.replicated((key, arrays))
        self._state, results = self._program.run(
            self._site.methods, self._state, key, self.next_batches(), *arrays
        )
        return self._axis.local(results)

    def _read(self, draw: Draw) -> Batch:
        shape = self._site.task.shape

        def samples(own: slice) -> np.ndarray:
            rows = draw.rows[:, own]
            return self._samples[rows.ravel()].reshape(*rows.shape, *shape)

        return (
            self._axis.spread(samples, (*draw.rows.shape, *shape)),
            self._axis.spread(lambda own: draw.labels[:, own], draw.labels.shape),
        )


class Trainer:
    """A model in training at this site, by one of the PROGRAMS."""

    def __init__(self, site: Site, program: str, start: Model, on_one_device: bool = False) -> None:
        chosen = PROGRAMS[program]
        axis = DataAxis() if on_one_device else site.data_axis(chosen.section)
        self._team = None if on_one_device else site.team
        self._part = _Part(site, chosen, axis)
        self._draws: Iterator[Draw] = iter(())
        self._order("begin", program, site.data.fingerprint)
        self.state = sgd.init(chosen.recipe(site.methods), start)

    @property
    def state(self) -> TrainState:
        """The training state, on this process's first device.

        Its buffers are donated to the next run.
        """
        return self._part.state

    @state.setter
    def state(self, state: TrainState) -> None:
        if self._team:
            self._order("load", *map(leaves.plain, jax.tree.leaves(state)))
        self._part.load(state)

    def feed(self, draws: Iterable[Draw]) -> None:
        """Sets the batches of the coming runs. Each run's are read during the run before."""
        self._draws = iter(draws)
        self._queue_next()

    def run(self, key: np.ndarray, *arrays: Any) -> Tree:
        """Dispatches the next run of steps, and returns its results without waiting for them."""
        self._queue_next()
        self._order("run", key, *arrays)
        return self._part.run(key, *arrays)

    def next_batches(self) -> Batch:
        """The next run's batches, for a caller that takes its own steps on one device.

        Call it in place of `run`.
        """
        self._queue_next()
        return self._part.next_batches()

    def _queue_next(self) -> None:
        if (draw := next(self._draws, None)) is not None:
            self._order("queue", *draw)
            self._part.queue(draw)

    def _order(self, *items: Any) -> None:
        if self._team:
            self._team.order(*items)


def assist(site: Site) -> None:
    """Follows the lead's orders in an assistant process, until the lead dismisses it."""
    assert site.team
    for verb, *items in site.team.orders():
        if verb == "begin":
            program, fingerprint = PROGRAMS[items[0]], items[1]
            if fingerprint != site.data.fingerprint:
                raise UserError(
                    f"the processes that share '{site.name}' read different data. Give each of "
                    "them the same files."
                )
            part = _Part(site, program, site.team.axis)
        elif verb == "load":
            init = partial(sgd.init, program.recipe(site.methods))
            blank = jax.eval_shape(init, site.network.blank(site.task.shape))
            part.load(leaves.restored_like(blank, items))
        elif verb == "queue":
            part.queue(Draw(*items))
        else:
            part.run(*items)
