"""Feeds a frozen network with batches of a few fixed shapes, on all of a node's devices.

A sample's batch has a shape that depends on that sample alone, and padding is masked. So on a CPU
its bits depend neither on its neighbours nor on how many of them there are.
"""

import functools
import itertools
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

T = TypeVar("T")
READ_TOGETHER = 32
ACCELERATOR_FACTOR = 32  # times the batch that suits a CPU's caches


class Piece(NamedTuple):
    sample: int
    place: int  # among the sample's pieces
    pieces: int
    values: np.ndarray


@dataclass(frozen=True)
class Batched:
    """An `Embedder`. A sample that was cut into pieces gets the mean of their outputs."""

    forward: Callable[[Any, jax.Array, jax.Array], jax.Array]  # of params, batch and lengths
    params: Any
    longest: int  # that a piece can be, along its first axis
    budget: int  # the sum of the padded lengths in a batch, on a CPU
    shortest: int  # that a piece is padded to
    split: Callable[[Any], list[np.ndarray]] = lambda sample: [sample]

    def __call__(self, samples: Iterable) -> Iterator[tuple[int, np.ndarray]]:
        arrived: dict[int, dict[int, np.ndarray]] = defaultdict(dict)
        for pieces, outputs in self._run(self._batches(samples)):
            for piece, output in zip(pieces, np.asarray(outputs), strict=False):
                arrived[piece.sample][piece.place] = output
                if len(arrived[piece.sample]) == piece.pieces:
                    whole = arrived.pop(piece.sample)
                    yield piece.sample, np.mean([whole[place] for place in sorted(whole)], axis=0)

    def padded(self, length: int) -> int:
        """The next power of two, or one and a half times one."""
        power = max(self.shortest, 1 << (length - 1).bit_length())
        fits_between = power > self.shortest and 4 * length <= 3 * power
        return min(3 * power // 4 if fits_between else power, self.longest)

    def _rows(self, padded: int) -> int:
        factor = 1 if jax.default_backend() == "cpu" else ACCELERATOR_FACTOR
        return max(1, factor * self.budget // padded)

    def _batches(self, samples: Iterable) -> Iterator[list[Piece]]:
        waiting: dict[int, list[Piece]] = defaultdict(list)
        for sample, pieces in enumerate(read_ahead(map(self.split, samples))):
            for place, values in enumerate(pieces):
                padded = self.padded(len(values))
                waiting[padded].append(Piece(sample, place, len(pieces), values))
                if len(waiting[padded]) == self._rows(padded):
                    yield waiting.pop(padded)
        yield from waiting.values()

    def _run(self, batches: Iterable[list[Piece]]) -> Iterator[tuple[list[Piece], jax.Array]]:
        """Each device has its next batch queued while the host waits for the oldest."""
        devices = jax.local_devices()
        running: deque[tuple[list[Piece], jax.Array]] = deque()
        for pieces, device in zip(batches, itertools.cycle(devices)):
            if device not in self._placed:
                self._placed[device] = jax.device_put(self.params, device)
            batch, lengths = jax.device_put(self._stacked(pieces), device)
            running.append((pieces, self.forward(self._placed[device], batch, lengths)))
            if len(running) > len(devices):
                yield running.popleft()
        yield from running

    def _stacked(self, pieces: list[Piece]) -> tuple[np.ndarray, np.ndarray]:
        first = pieces[0].values
        padded = self.padded(len(first))
        batch = np.zeros((self._rows(padded), padded, *first.shape[1:]), first.dtype)
        lengths = np.ones(len(batch), np.int32)
        for row, piece in enumerate(pieces):
            lengths[row] = len(piece.values)
            batch[row, : lengths[row]] = piece.values
        return batch, lengths

    @functools.cached_property
    def _placed(self) -> dict[Any, Any]:
        return {}


def read_ahead(items: Iterator[T]) -> Iterator[T]:
    """The same items, made in another thread while the ones before are in use."""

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
