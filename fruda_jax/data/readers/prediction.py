"""New files and arrays, preprocessed just as the training samples were."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fruda_jax import frontends
from fruda_jax.data import comparison
from fruda_jax.data.classes import listing, name_key
from fruda_jax.data.columns import gaps
from fruda_jax.data.columns.cells import texts
from fruda_jax.data.columns.frames import is_frame
from fruda_jax.data.columns.schema import known_columns
from fruda_jax.data.columns.table import open_table
from fruda_jax.data.domain import Samples, Task
from fruda_jax.data.formats import holds
from fruda_jax.data.kinds import kind_of, noun_of, takes_images
from fruda_jax.data.layout.class_folders import paired
from fruda_jax.data.layout.entries import UNSUPPORTED_SUFFIXES
from fruda_jax.data.layout.names import Entry, position
from fruda_jax.data.layout.tree import is_about, is_litter, walk
from fruda_jax.data.part import Part
from fruda_jax.data.problems import Problems
from fruda_jax.data.readers.memory import as_inputs, own_window, read_inputs
from fruda_jax.data.samples.documents import are_documents
from fruda_jax.data.samples.files import read_files
from fruda_jax.data.samples.singles import is_single
from fruda_jax.data.settings import DataSettings
from fruda_jax.runtime.errors import UserError

PathLike = str | os.PathLike[str]


def read_for_prediction(
    paths: PathLike | Sequence[PathLike], task: Task, settings: DataSettings
) -> tuple[list[str], Samples]:
    """Names and samples of files and folders. A table's rows are PATH:1, PATH:2 and so on."""
    part = read_files(_entries(paths, task), comparison.as_read(task), settings).part
    assert part.names is not None
    return part.names[np.arange(len(part))].tolist(), _model_inputs(part, task, settings)


def samples_from_arrays(inputs: Any, task: Task, settings: DataSettings) -> Samples:
    """The model's inputs, from data in any form that ArrayData takes.

    A model of spectrograms also takes ready-made spectrograms.
    """
    inputs = as_inputs(inputs, "The inputs")
    if is_frame(inputs) and not task.frontend:
        inputs = _in_stored_order(inputs, task)
    task = task.at_site(own_window([inputs], task, "The inputs"))
    part = read_inputs(inputs, comparison.as_read(task), settings, "The inputs").part
    return _model_inputs(part, task, settings)


def units_to_check(paths: Sequence[Path], task: Task) -> list[Path]:
    """The paths to check one by one.

    A file of many samples is checked by itself, and files of one sample each with their folder.
    """
    units = []
    for path in paths:
        entries = _entries(path, task)
        are_texts = kind_of(task) == "text" and are_documents(entries, False)
        are_single = are_texts or any(is_single(entry, task) for entry in entries)
        units += [path] if are_single else [entry.path for entry in entries]
    return units


def read_column(
    paths: PathLike | Sequence[PathLike], column: str, task: Task, settings: DataSettings
) -> list[str]:
    """A column's cells as they are written, one for each name that read_for_prediction gives."""
    cells: list[str] = []
    for entry in _entries(paths, task):
        table = open_table(entry.path, settings, known_columns(task))
        if (at := position(table.headings, column)) is None:
            raise UserError(
                f"{entry.path}: has no column '{column}'. Name one of: {listing(table.headings)}."
            )
        for values, codes in (texts(batch[at]) for batch in table.batches()):
            cells += [values[code] for code in codes.tolist()]
    return cells


def _model_inputs(part: Part, task: Task, settings: DataSettings) -> Samples:
    part = comparison.mended(part, task)
    if task.frontend == "table":
        found = gaps.count_gaps(part.samples)
        gaps.report(found, task, "The inputs", is_site=False)
        part = replace(part, samples=gaps.filled(part.samples, found, task))
    return frontends.prepare(part, np.arange(len(part)), task, settings, "the inputs", keep=False)


def _in_stored_order(frame: Any, task: Task) -> np.ndarray:
    """A frame as an array with its columns in the source's order, for a task of version 0.1.

    That version stored the names of a file's columns, though it took a frame's by position.
    """
    keys, wanted = (
        [name_key(str(name)) for name in frame.columns],
        task.preprocessing.get("columns"),
    )
    if not wanted or not set(wanted) <= set(keys):
        return np.asarray(frame)
    return np.asarray(frame)[:, [keys.index(name) for name in wanted]].astype(float)


def _entries(paths: PathLike | Sequence[PathLike], task: Task) -> list[Entry]:
    problems = Problems()
    entries: list[Entry] = []
    for path in [paths] if isinstance(paths, str | os.PathLike) else paths:
        with problems.collect():
            found = paired([Entry(file) for file in _files(Path(path), task)])
            entries += [entry._replace(labels_file=None) for entry in found]
    problems.stop_if_any()
    if not entries:
        raise UserError("There is nothing to label. Name some files or folders.")
    return entries


def _files(path: Path, task: Task) -> list[Path]:
    if not path.exists():
        raise UserError(f"{path}: there is no such file or folder. Check the path.")
    if not path.is_dir():
        return [] if is_litter(path.name) else [path]
    inside = [file for file in walk(path) if not is_about(file)]
    media = "image" if takes_images(task) else "sound" if kind_of(task) == "audio" else ""
    if media:
        files = [f for f in inside if holds(f) == media or f.suffix.lower() in UNSUPPORTED_SUFFIXES]
        files = files or [file for file in inside if holds(file) == "arrays"]
    else:
        files = [file for file in inside if holds(file) in ("table", "arrays")]
        if kind_of(task) != "text":
            files = [file for file in files if file.suffix.lower() != ".txt"] or files
    if not files:
        raise UserError(
            f"{path}: holds no {noun_of(task)}, which this model takes. Name another folder."
        )
    return files
