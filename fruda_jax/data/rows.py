"""Samples that are fetched when asked for, and so hold almost no memory."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fruda_jax.data.domain import Samples
from fruda_jax.errors import UserError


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
        if not 0 <= np.min(rows) <= np.max(rows) < self.count:
            raise IndexError(f"rows must lie in 0..{self.count - 1}")
        slots = batch.reshape(len(rows), -1).view(np.uint8)
        size = slots.shape[1]
        try:
            with self.path.open("rb", buffering=0) as file:
                for slot, row in zip(slots, np.asarray(rows).tolist(), strict=True):
                    file.seek(row * size)
                    if file.readinto(slot.data) != size:
                        raise OSError("it is truncated")
        except OSError as error:
            raise UserError(
                f"Cannot read the cache file {self.path} ({error}). Run again to rebuild it."
            ) from error
        return batch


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


class Joined:
    """Several sets of samples, end to end."""

    def __init__(self, pieces: Sequence[Samples]) -> None:
        self.pieces = pieces
        self.starts = np.cumsum([0, *map(len, pieces)])

    def __len__(self) -> int:
        return int(self.starts[-1])

    def __getitem__(self, rows: np.ndarray, /) -> np.ndarray:
        owners = np.searchsorted(self.starts, rows, side="right") - 1
        empty = self.pieces[0][rows[:0]]
        batch = np.empty((len(rows), *empty.shape[1:]), empty.dtype)
        for owner in np.unique(owners):
            owned = owners == owner
            batch[owned] = self.pieces[owner][rows[owned] - self.starts[owner]]
        return batch


def each_sample(samples: Samples, chunk: int = 64) -> Iterator[np.ndarray]:
    for start in range(0, len(samples), chunk):
        yield from samples[np.arange(start, min(start + chunk, len(samples)))]
