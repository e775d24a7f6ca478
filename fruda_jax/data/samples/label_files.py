"""Labels in a file of their own, as y.npy or labels.csv."""

from pathlib import Path

import numpy as np

from fruda_jax.data.classes import label_names, name_key
from fruda_jax.data.columns.cells import Cells
from fruda_jax.data.columns.table import Table, open_table
from fruda_jax.data.formats import holds
from fruda_jax.data.layout.names import label_position, position
from fruda_jax.data.samples.array_files import open_arrays
from fruda_jax.data.settings import DataSettings


def labels_for(inputs: Path, path: Path, count: int, settings: DataSettings) -> np.ndarray:
    """The labels in `path` for the samples in `inputs`.

    They are matched row by row, unless the two tables share a column of ids.
    """
    if holds(path) == "arrays":
        with open_arrays(path) as arrays:
            return label_names(next(iter(arrays.values())).whole(), count, str(path))
    table = open_table(path, settings)
    at = label_position(table.headings, settings.label_column, path)
    at = table.width - 1 if at is None else at
    labels = _column(table, at, settings)
    if not table.names and len(labels) == count + 1 and labels[0] == "0":
        labels = labels[1:]  # what pandas calls a series with no name
    if table.names and holds(inputs) == "table":
        other = open_table(inputs, settings)
        for own, name in enumerate(table.names):
            if own != at and (shared := position(other.names or (), name)) is not None:
                by_id = dict(zip(map(name_key, _column(table, own, settings)), labels, strict=True))
                if len(by_id) == len(labels):
                    labels = [by_id.get(name_key(i), "") for i in _column(other, shared, settings)]
                    break
    return label_names(labels, count, str(path))


def _column(table: Table, at: int, settings: DataSettings) -> list[str]:
    found = (Cells(table.mark, settings).levels(batch[at]) for batch in table.batches())
    return [values[code] for values, codes in found for code in codes]
