"""Files that hold many samples: delimited text, or arrays."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from fruda_jax.data.domain import Task
from fruda_jax.data.formats.array_files import ARRAY_SUFFIXES, array_file_task, read_array_file
from fruda_jax.data.formats.csv_tables import csv_task, read_csv
from fruda_jax.data.media import Entry
from fruda_jax.data.part import Part, join
from fruda_jax.data.problems import Problems
from fruda_jax.data.settings import DataSettings


def table_task(path: Path, settings: DataSettings) -> Task:
    return (array_file_task if path.suffix.lower() in ARRAY_SUFFIXES else csv_task)(path, settings)


def read_table(entry: Entry, task: Task, settings: DataSettings) -> tuple[Part, np.ndarray]:
    """The samples and each one's split. Rows without a label take their folder's."""
    read = read_array_file if entry.path.suffix.lower() in ARRAY_SUFFIXES else read_csv
    part, splits = read(entry.path, entry.split, task, settings)
    return part.labelled(np.where(part.labels == "", entry.label, part.labels)), splits


def read_tables(
    entries: Sequence[Entry], task: Task, settings: DataSettings
) -> tuple[Part, np.ndarray]:
    tables, problems = [], Problems()
    for entry in entries:
        with problems.collect():
            tables.append(read_table(entry, task, settings))
    problems.stop_if_any()
    return join([part for part, _ in tables]), np.concatenate([splits for _, splits in tables])
