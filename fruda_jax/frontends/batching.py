"""Feeds a frozen network with batches of a few fixed shapes, on all of a node's devices.

Samples of like length form a group, and a batch is one full group or several that are not. The
shapes of both depend on a sample alone, and padding is masked. So on a CPU a sample's output is the
same to the bit, whatever its neighbours are and however many of them there are.
"""

import functools
import itertools
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from fruda_jax.models.transformer import Group

T = TypeVar("T")
READ_TOGETHER = 32
# The batches that run at once on a device. XLA runs the steps between matrix products on one core,
# and leaves the other cores idle.
BATCHES_A_DEVICE = 2
ACCELERATOR_FACTOR = 32  # an accelerator's batch, as a multiple of one that suits a CPU's caches


class Piece(NamedTuple):
    sample: int
    place: int  # the index among the sample's pieces
    pieces: int
    values: np.ndarray


class Shape(NamedTuple):
    rows: int
    length: int  # the length that each piece is padded to
    capacity: int  # the most that the pieces' own lengths add up to in a batch


Batch = list[list[Piece]]  # group by group


@dataclass(frozen=True)
class Batched:
    """An `Embedder` that runs a network on padded batches.

    A sample that is cut into pieces gets the mean of their outputs.
    """

    # Takes the params, a batch's groups and its capacity. Gives each group's outputs.
    forward: Callable[[Any, list[Group], int], list[jax.Array]]
    params: Any
    longest: int  # the greatest length of a piece, along its first axis
    budget: int  # the sum of the lengths in a batch, on a CPU
    shortest: int  # the least length that a piece is padded to
    split: Callable[[Any], list[np.ndarray]] = lambda sample: [sample]

    def __call__(self, samples: Iterable) -> Iterator[tuple[int, np.ndarray]]:
        arrived: dict[int, dict[int, np.ndarray]] = defaultdict(dict)
        for pieces, outputs in self._run(self._batches(samples)):
            for piece, output in zip(pieces, outputs, strict=False):
                arrived[piece.sample][piece.place] = output
                if len(arrived[piece.sample]) == piece.pieces:
                    whole = arrived.pop(piece.sample)
                    yield piece.sample, np.mean([whole[place] for place in sorted(whole)], axis=0)

    def _shape(self, length: int) -> Shape:
        return next(shape for shape in self._shapes if length <= shape.length)

    @functools.cached_property
    def _shapes(self) -> list[Shape]:
        """The shapes that a group may have. Lengths grow as 16, 24, 32, 48, 64 and so on."""
        budget = self.budget * (1 if jax.default_backend() == "cpu" else ACCELERATOR_FACTOR)
        if self.shortest == self.longest:
            return [Shape(budget // self.longest, self.longest, budget)]
        ladder = (self.shortest * factor << power >> 1 for power in range(32) for factor in (2, 3))
        lengths = [*(length for length in ladder if length < self.longest), self.longest]
        shapes = []
        for below, length in itertools.pairwise([self.shortest // 2, *lengths]):
            capacity = max(budget, length)
            rows = max(1, 4 * capacity // (3 * below + length))  # enough for rather short pieces
            shapes.append(Shape(rows, length, min(rows * length, capacity)))
        return shapes

    def _batches(self, samples: Iterable) -> Iterator[Batch]:
        waiting: dict[Shape, list[Piece]] = defaultdict(list)
        for sample, pieces in enumerate(read_ahead(map(self.split, samples))):
            for place, values in enumerate(pieces):
                shape = self._shape(len(values))
                if _load([waiting[shape]]) + len(values) > shape.capacity:
                    yield [waiting.pop(shape)]
                waiting[shape].append(Piece(sample, place, len(pieces), values))
                if len(waiting[shape]) == shape.rows:
                    yield [waiting.pop(shape)]
        yield from _shared(waiting)

    def _run(self, batches: Iterable[Batch]) -> Iterator[tuple[list[Piece], np.ndarray]]:
        """Runs the batches on all devices, and yields each group with its outputs, in order."""
        slots = jax.local_devices() * BATCHES_A_DEVICE
        running: deque[Future[list[tuple[list[Piece], np.ndarray]]]] = deque()
        with ThreadPoolExecutor(len(slots)) as workers:
            for batch, device in zip(batches, itertools.cycle(slots)):
                if device not in self._placed:
                    self._placed[device] = jax.device_put(self.params, device)
                running.append(workers.submit(self._embed, batch, device))
                if len(running) > 2 * len(slots):
                    yield from running.popleft().result()
            for rest in running:
                yield from rest.result()

    def _embed(self, batch: Batch, device: Any) -> list[tuple[list[Piece], np.ndarray]]:
        shapes = [self._shape(len(pieces[0].values)) for pieces in batch]
        groups = jax.device_put(list(map(_stacked, batch, shapes)), device)
        outputs = self.forward(self._placed[device], groups, shapes[0].capacity)
        return list(zip(batch, jax.device_get(outputs), strict=True))

    @functools.cached_property
    def _placed(self) -> dict[Any, Any]:
        return {}


def _load(batch: Batch) -> int:
    return sum(len(piece.values) for pieces in batch for piece in pieces)


def _shared(unfilled: dict[Shape, list[Piece]]) -> list[Batch]:
    """Packs the unfilled groups into shared batches, by first-fit decreasing.

    From the largest down, each group goes to the first batch of its capacity that has room.
    """
    batches: dict[int, list[Batch]] = defaultdict(list)
    for shape, pieces in sorted(unfilled.items(), key=lambda item: -_load([item[1]])):
        alike = batches[shape.capacity]
        if roomy := [batch for batch in alike if _load([*batch, pieces]) <= shape.capacity]:
            roomy[0].append(pieces)
        else:
            alike.append([pieces])
    return [batch for alike in batches.values() for batch in alike]


def _stacked(pieces: list[Piece], shape: Shape) -> Group:
    first = pieces[0].values
    batch = np.zeros((shape.rows, shape.length, *first.shape[1:]), first.dtype)
    lengths = np.zeros(shape.rows, np.int32)
    for row, piece in enumerate(pieces):
        lengths[row] = len(piece.values)
        batch[row, : lengths[row]] = piece.values
    return Group(batch, lengths)


def read_ahead(items: Iterator[T]) -> Iterator[T]:
    """Yields the `items`, prefetching them in another thread while earlier ones are in use."""

    def some() -> list[T]:
        return list(itertools.islice(items, READ_TOGETHER))

    with ThreadPoolExecutor(1) as reader:
        coming = deque(reader.submit(some) for _ in range(3))
        try:
            while ready := coming.popleft().result():
                coming.append(reader.submit(some))
                yield from ready
        finally:
            reader.shutdown(cancel_futures=True)
