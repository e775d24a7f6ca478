"""Spreads a column of vectors, such as embeddings, over one column for each component."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from fruda_jax.data.classes import name_key
from fruda_jax.data.columns.table import Batch, Column, Table
from fruda_jax.data.layout.names import LABEL_ARRAYS
from fruda_jax.data.settings import DataSettings
from fruda_jax.runtime.errors import UserError

_ROWS_SEEN = 100


def spread(table: Table, settings: DataSettings) -> Table:
    """Expands each column of float vectors into one column for each component.

    Lists of integers are tokens or labels, and stay as they are.
    """
    if not table.is_typed:
        return table
    labels = LABEL_ARRAYS | {name_key(settings.label_column)}
    first = zip(table.headings, next(table.batches(), ()), strict=False)
    sizes = [0 if name_key(name) in labels else _size(column) for name, column in first]
    if not any(sizes):
        return table

    def batches() -> Iterator[Batch]:
        for batch in table.batches():
            yield [
                own
                for name, size, column in zip(table.headings, sizes, batch, strict=True)
                for own in (_components(column, size, name, table.where) if size else [column])
            ]

    names = [
        own
        for name, size in zip(table.headings, sizes, strict=True)
        for own in [f"{name}_{at}" for at in range(size)] or [name]
    ]
    return replace(table, names=names, width=len(names), batches=batches, is_typed=False)


def _cells(column: Column) -> list[Any]:
    return column.to_pylist() if hasattr(column, "to_pylist") else list(column)


def _size(column: Column) -> int:
    """The length shared by the float vectors in the column's first cells, or else 0."""
    cells = [cell for cell in _cells(column[:_ROWS_SEEN]) if cell is not None]
    if not cells or not all(isinstance(cell, list | tuple | np.ndarray) for cell in cells):
        return 0
    try:
        vectors = np.array(cells)
    except ValueError:
        return 0
    return vectors.shape[1] if vectors.ndim == 2 and vectors.dtype.kind == "f" else 0


def _components(column: Column, size: int, name: str, where: str) -> list[np.ndarray]:
    gap = np.full(size, np.nan)
    try:
        vectors = np.array([gap if cell is None else cell for cell in _cells(column)], float)
        return list(vectors.reshape(len(column), size).T)
    except (TypeError, ValueError) as error:
        raise UserError(
            f"{where}: not every cell of the column {name} holds {size} numbers, as its first "
            "cells do. Give every vector in the column the same length."
        ) from error
