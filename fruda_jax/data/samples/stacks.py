"""Arrays that are read a chunk of rows at a time."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

_CHUNK_VALUES = 1 << 19


@dataclass(frozen=True)
class Stack:
    shape: tuple[int, ...]
    chunks: Callable[[], Iterator[np.ndarray]]

    def whole(self) -> np.ndarray:
        return np.concatenate(list(self.chunks()))


def rows_a_chunk(shape: tuple[int, ...]) -> int:
    return max(1, _CHUNK_VALUES // max(1, math.prod(shape[1:])))


def stack_of(array: Any) -> Stack:
    """Wraps a NumPy array, an HDF5 data set or a sparse matrix as a Stack."""
    shape, step = tuple(array.shape), rows_a_chunk(array.shape)
    if hasattr(array, "tocsr"):
        array = array.tocsr()
    return Stack(shape, lambda: (dense(array[at : at + step]) for at in range(0, shape[0], step)))


def dense(rows: Any) -> np.ndarray:
    return rows.toarray() if hasattr(rows, "toarray") else rows
