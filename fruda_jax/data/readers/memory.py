"""Domains given in Python: arrays, frames, sparse matrices, strings and waves."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fruda_jax.data import continuous
from fruda_jax.data.classes import label_names, listing
from fruda_jax.data.columns.frames import is_frame, table_of_frame
from fruda_jax.data.columns.inference import infer_schema
from fruda_jax.data.columns.schema import Schema
from fruda_jax.data.columns.table import Table, table_of_stack
from fruda_jax.data.domain import Task
from fruda_jax.data.kinds import array_task, kind_of, noun_of, takes_images
from fruda_jax.data.layout.places import sites_in
from fruda_jax.data.part import Contents, Part, join, part_of
from fruda_jax.data.readers.base import BaseReader
from fruda_jax.data.readers.folders import SiteReader
from fruda_jax.data.rows import Mapped
from fruda_jax.data.samples import blocks, windows
from fruda_jax.data.samples.arrays import converter, span_of_stack
from fruda_jax.data.samples.files import Read
from fruda_jax.data.samples.stacks import dense, stack_of
from fruda_jax.data.samples.tables import declared_task, schema_task, stack_blocks, table_blocks
from fruda_jax.data.settings import DataSettings
from fruda_jax.runtime.errors import UserError


@dataclass(frozen=True)
class ArrayData:
    """One domain: a frame, a sparse matrix, strings, or an array of rows, series, images or waves.

    Parameters
    ----------
    inputs
        The samples, along the first axis.
    labels
        One of any type for each sample. Only the source needs them, and a frame may hold its own.
    test_inputs, test_labels
        The same for the test split. Without them, a share of the inputs is held out.
    weights
        How much each label of `inputs` counts, on any scale. By default all count alike.

    Examples
    --------
    >>> ArrayData(np.zeros((3, 28, 28), np.uint8), ["cat", "dog", "cat"]).test_inputs is None
    True
    """

    inputs: Any
    labels: Any = None
    test_inputs: Any = None
    test_labels: Any = None
    weights: Any = None


class ArrayReader(BaseReader):
    def __init__(self, domains: Mapping[Any, Any], settings: DataSettings, seed: int) -> None:
        """Takes each domain as ArrayData, its inputs alone, (inputs, labels), or a path."""
        super().__init__(settings, seed)
        self.domains: dict[str, ArrayData | SiteReader] = {}
        for name, data in domains.items():
            self.add(str(name), data)

    def add(self, name: str, data: Any) -> None:
        self.domains[name] = _domain(data, self.settings, self.seed)

    def task(self, source: str) -> Task:
        data, where = self._data(source), f"Domain '{source}'"
        if isinstance(data, SiteReader):
            return data.task(source)
        inputs = as_inputs(data.inputs, where)
        if self.settings.codebook:
            task = declared_task(self.settings, self.class_names)
        elif (table := _as_table(inputs, where, self.settings)) is not None:
            label = None if data.labels is None else _name_of(data.labels)
            task = schema_task(infer_schema([table], source, self.settings, label), self.settings)
        else:
            first = inputs[0][None] if isinstance(inputs, list) else next(stack_of(inputs).chunks())
            if isinstance(inputs, list) and first.ndim == 2 and self.settings.kind == "auto":
                raise UserError(
                    f"{where}: the samples differ in shape. Give them all the same shape, or set "
                    "data.kind to audio or series."
                )
            task = array_task(first, self.settings, where)
        return self.completed(task, source)

    def read(self, name: str, task: Task) -> Contents:
        data, where = self._data(name), f"Domain '{name}'"
        if isinstance(data, SiteReader):
            return data.read(name, task)
        given = [(as_inputs(data.inputs, where), data.labels, where)]
        if data.test_inputs is not None:
            where = f"The test data of domain '{name}'"
            given.append((as_inputs(data.test_inputs, where), data.test_labels, where))
        elif data.test_labels is not None:
            raise UserError(f"{where} has test_labels but no test_inputs. Give both.")
        own = own_window([inputs for inputs, *_ in given], task, f"Domain '{name}'")
        task = task.at_site(own)
        found: list[tuple[Part, np.ndarray]] = []
        for inputs, labels, where in given:
            rows = read_inputs(inputs, task, self.settings, where)
            start = sum(len(part) for part, _ in found)
            part = rows.part.named(partial(_row_name, start))
            if labels is not None:
                part = part.labelled(label_names(labels, len(part), where))
            if data.weights is not None and not found:
                weights = _weights(data.weights, len(part), where)
                part = replace(part, annotations=part.annotations.weighted(weights))
            found.append(rows._replace(part=part).of_site(name, "train"))
        if data.weights is not None and found[1:] and found[1][0].annotations.weights is None:
            test = found[1][0]
            equal = test.annotations.weighted(np.ones(len(test)))
            found[1] = replace(test, annotations=equal), found[1][1]
        what = "feature vectors" if not task.frontend and not takes_images(task) else noun_of(task)
        if len(found) == 1:
            return Read(*found[0], own).contents(what)
        return Contents(what, found[0][0], found[1][0], own)

    def _data(self, name: str) -> ArrayData | SiteReader:
        if name not in self.domains:
            raise UserError(
                f"There is no domain '{name}'. The domains given are: "
                f"{listing(list(self.domains))}."
            )
        return self.domains[name]


def domains_in(frame: Any, settings: DataSettings) -> list[str]:
    return sites_in([table_of_frame(frame, "The frame")], settings)


def as_inputs(inputs: Any, where: str) -> Any:
    """The inputs as a frame, a sparse matrix, an array, or a list of arrays of unequal shapes."""
    if isinstance(inputs, Mapping) or hasattr(inputs, "collect"):
        raise UserError(f"{where}: is a {type(inputs).__name__}. Give a data frame or an array.")
    is_records = isinstance(inputs, list | tuple) and inputs and isinstance(inputs[0], Mapping)
    if is_records or (isinstance(inputs, np.ndarray) and inputs.dtype.names):
        raise UserError(
            f"{where}: holds records. Convert them to a data frame, such as with pandas.DataFrame."
        )
    if isinstance(inputs, str):
        inputs = [inputs]
    if isinstance(inputs, np.ma.MaskedArray) and inputs.mask.any():
        inputs = np.ma.filled(inputs.astype(float), np.nan)
    if hasattr(inputs, "tocsr"):
        inputs = inputs.tocsr()
    elif not is_frame(inputs):
        is_text = isinstance(inputs, list | tuple) and any(type(x) is str for x in inputs[:100])
        try:
            inputs = np.asarray(inputs, object if is_text else None)
        except ValueError:
            return [np.asarray(sample) for sample in inputs]
        if inputs.dtype == object and inputs.ndim == 1 and len(inputs) and np.ndim(inputs[0]):
            return as_inputs(list(inputs), where)
    if not inputs.shape or 0 in inputs.shape:
        raise UserError(f"{where}: the array has no samples; its shape is {inputs.shape}.")
    return inputs


def own_window(given: Sequence[Any], task: Task, where: str) -> dict[str, Any]:
    """The preprocessing entry with the intensity window of these images. Empty for other data."""
    if not task.frontend or not takes_images(task):
        return {}
    arrays = [a for x in given for a in ([s[None] for s in x] if isinstance(x, list) else [x])]
    stacks = (stack_of(array) for array in arrays if not is_frame(array))
    span = windows.merged(span_of_stack(stack, task, where) for stack in stacks)
    return {"window": list(windows.window_for(span, task.preprocessing.get("window")))}


def read_inputs(inputs: Any, task: Task, settings: DataSettings, where: str) -> blocks.Rows:
    if is_frame(inputs) and not task.frontend:
        inputs = np.asarray(inputs)  # version 0.1 took a frame's columns by position
    if kind_of(task) in ("table", "series", "text") and is_frame(inputs):
        return blocks.in_memory(table_blocks(table_of_frame(inputs, where), task, settings))
    if isinstance(inputs, list):
        if kind_of(task) in ("table", "text"):
            raise UserError(f"{where}: the samples differ in shape. Give them all the same shape.")
        part = join([_viewed(sample[None], task, settings, where) for sample in inputs])
    elif kind_of(task) == "table" and Schema.of(task):
        return blocks.in_memory(stack_blocks(stack_of(inputs), task, settings, where))
    else:
        part = _viewed(np.asarray(inputs) if is_frame(inputs) else inputs, task, settings, where)
    return blocks.Rows(part, *[blocks.alike("", len(part))] * 2)


def _viewed(array: Any, task: Task, settings: DataSettings, where: str) -> Part:
    """A Part over an array. Rows are converted as they are fetched, so it is never copied whole."""
    if array.dtype == object and kind_of(task) != "text":
        try:
            array = array.astype(float)
        except (TypeError, ValueError) as error:
            raise UserError(f"{where}: {error}. Convert the samples to numbers.") from error
    convert = converter(stack_of(array), task, settings, where)
    numbers = np.arange(array.shape[0])
    return part_of(Mapped(numbers, lambda rows: convert(dense(array[rows]))))


def _weights(given: Any, count: int, where: str) -> np.ndarray:
    values = continuous.numbers_of(label_names(given, None, f"{where}, in its weights"))
    if len(values) != count:
        raise UserError(
            f"{where} has {count:,} samples and {len(values):,} weights. Give one weight for each "
            "sample."
        )
    return values


def _name_of(labels: Any) -> str:
    """The name of the labels' series, or of their frame's only column; "" if there is none."""
    if is_frame(labels):
        return (table_of_frame(labels, "The labels").names or [""])[0] * (labels.shape[1] == 1)
    return str(getattr(labels, "name", None) or "")


def _row_name(start: int, row: int) -> str:
    return str(start + row)


def _as_table(inputs: Any, where: str, settings: DataSettings) -> Table | None:
    if is_frame(inputs):
        return table_of_frame(inputs, where)
    if not (isinstance(inputs, np.ndarray) and inputs.ndim == 2):
        return None
    named = settings.categories, settings.score_column, settings.time_column, settings.weight_column
    has_roles = any(named) or settings.subgroups or settings.group_column not in ("", "none")
    is_table = inputs.dtype.kind in "OUS" or has_roles
    return table_of_stack(stack_of(inputs), where) if is_table else None


def _domain(data: Any, settings: DataSettings, seed: int) -> ArrayData | SiteReader:
    if isinstance(data, str | os.PathLike):
        return SiteReader(Path(data), settings, seed)
    if isinstance(data, tuple) and len(data) in (2, 4) and not isinstance(data[0], str):
        return ArrayData(*data)
    if isinstance(data, list) and len(data) == 2:
        first, second = (getattr(own, "shape", ()) for own in data)
        if len(first) > 1 >= len(second):  # [inputs, labels], and not two samples
            return ArrayData(*data)
    return data if isinstance(data, ArrayData) else ArrayData(data)
