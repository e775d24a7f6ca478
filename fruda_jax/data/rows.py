"""Samples that are fetched when asked for, and so hold almost no memory."""

import math
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fruda_jax.data.domain import Samples
from fruda_jax.data.samples.stacks import rows_a_chunk
from fruda_jax.runtime.errors import UserError

_PAGE, _MOST_READ = 4096, 1 << 25  # bytes


@dataclass(frozen=True)
class DiskRows:
    """Rows of equal size in a file. Not memory-mapped: touched pages would stay resident."""

    path: Path
    count: int
    shape: tuple[int, ...]
    dtype: np.dtype

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, rows: np.ndarray, /) -> np.ndarray:
        batch = np.empty((len(rows), *self.shape), self.dtype)
        if not len(rows):
            return batch
        first, last = int(np.min(rows)), int(np.max(rows))
        if not 0 <= first <= last < self.count:
            raise IndexError(f"rows must lie in 0..{self.count - 1}")
        slots = batch.reshape(len(rows), -1).view(np.uint8)
        size = slots.shape[1]
        span = (last + 1 - first) * size
        try:
            with self.path.open("rb", buffering=0) as file:
                if span <= min(len(rows) * (size + _PAGE), _MOST_READ):  # one read is quicker
                    data = os.pread(file.fileno(), span, first * size)
                    if len(data) != span:
                        raise OSError("it is truncated")
                    slots[:] = np.frombuffer(data, np.uint8).reshape(-1, size)[
                        np.subtract(rows, first)
                    ]
                    return batch
                for slot, row in zip(slots, np.asarray(rows).tolist(), strict=True):
                    file.seek(row * size)
                    if file.readinto(slot.data) != size:
                        raise OSError("it is truncated")
        except OSError as error:
            raise UserError(
                f"Cannot read the cache file {self.path} ({error}). Run again to rebuild it."
            ) from error
        return batch

    def checked(self) -> "DiskRows":
        if self.path.stat().st_size != self.count * math.prod(self.shape) * self.dtype.itemsize:
            raise ValueError("truncated")
        return self


@dataclass(frozen=True)
class Subset:
    samples: Samples
    rows: np.ndarray

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, rows: np.ndarray, /) -> np.ndarray:
        return self.samples[self.rows[rows]]


@dataclass(frozen=True)
class Mapped:
    samples: Samples
    convert_batch: Callable[[np.ndarray], np.ndarray]

    def __len__(self) -> int:
        return len(self.samples)

    def __getitem__(self, rows: np.ndarray, /) -> np.ndarray:
        return self.convert_batch(self.samples[rows])


@dataclass(frozen=True)
class Computed:
    """Samples made one at a time. Without a common `shape` they come in an array of objects."""

    count: int
    sample_of_row: Callable[[int], Any]
    shape: tuple[int, ...] | None = None
    dtype: type = np.float32

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, rows: np.ndarray, /) -> np.ndarray:
        batch = [self.sample_of_row(int(row)) for row in rows]
        if self.shape is None:
            return objects(batch)
        return np.array(batch, self.dtype).reshape(len(rows), *self.shape)


class Joined:
    """Several sets of samples, end to end."""

    def __init__(self, pieces: Sequence[Samples]) -> None:
        self.pieces = pieces
        self.starts = np.cumsum([0, *map(len, pieces)])
        self.forms = {(e.shape[1:], e.dtype) for e in (piece[np.arange(0)] for piece in pieces)}

    def __len__(self) -> int:
        return int(self.starts[-1])

    def __getitem__(self, rows: np.ndarray, /) -> np.ndarray:
        owners = np.searchsorted(self.starts, rows, side="right") - 1
        is_ragged = len({shape for shape, _ in self.forms}) > 1  # as series of several lengths are
        shape, dtype = ((), np.dtype(object)) if is_ragged else next(iter(self.forms))
        batch = np.empty((len(rows), *shape), dtype)
        for owner in np.unique(owners):
            owned = owners == owner
            found = self.pieces[owner][rows[owned] - self.starts[owner]]
            batch[owned] = objects(found) if is_ragged else found
        return batch


def objects(samples: Iterable[Any]) -> np.ndarray:
    return np.fromiter(samples, object)


def each_batch(samples: Samples) -> Iterator[np.ndarray]:
    """All the samples in order, a few megabytes at a time."""
    first = samples[np.arange(min(1, len(samples)))]
    step = 64 if first.dtype == object else rows_a_chunk(first.shape)
    for start in range(0, len(samples), step):
        yield samples[np.arange(start, min(start + step, len(samples)))]


def each_sample(samples: Samples, chunk: int = 64) -> Iterator[np.ndarray]:
    for start in range(0, len(samples), chunk):
        yield from samples[np.arange(start, min(start + chunk, len(samples)))]
