"""Opens pandas, Polars and Arrow frames as tables, by their methods and without importing them."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fruda_jax.data.columns.table import Batch, Table, rows_a_batch


def is_frame(value: Any) -> bool:
    return hasattr(value, "columns") and hasattr(value, "shape")


def table_of_frame(frame: Any, where: str) -> Table:
    count, width = frame.shape
    step = rows_a_batch(width)
    headings = list(
        getattr(frame, "column_names", frame.columns) if _is_arrow(frame) else frame.columns
    )
    names = [" ".join(map(str, h)) if isinstance(h, tuple) else str(h) for h in headings]
    # A frame made from an array has numbers for names, which restore the order of moved columns.
    is_numbered = set(headings) == set(range(width))
    order = np.argsort(headings) if is_numbered else range(width)
    types = zip(names, frame.dtypes if hasattr(frame, "iloc") else (), strict=False)
    categories = frozenset(n for n, dtype in types if str(dtype) == "category" and not is_numbered)

    def batches() -> Iterator[Batch]:
        for start in range(0, count, step):
            if hasattr(frame, "iloc"):
                columns = [_from_pandas(c) for _, c in frame.iloc[start : start + step].items()]
                yield [columns[at] for at in order]
            else:
                rows = frame.slice(start, step)
                columns = (rows if _is_arrow(rows) else rows.to_arrow()).columns
                yield [c.combine_chunks() if hasattr(c, "chunks") else c for c in columns]

    return Table(where, None if is_numbered else names, width, batches, ".", True, categories)


def _is_arrow(frame: Any) -> bool:
    return hasattr(type(frame), "column_names")


def _from_pandas(column: Any) -> np.ndarray:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        return np.asarray(column)
    values = np.array(column.astype(object), object)
    values[np.asarray(column.isna())] = None
    return values
