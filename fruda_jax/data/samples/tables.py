"""Files that hold many samples: tables, and arrays."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fruda_jax import frontends
from fruda_jax.data import mends
from fruda_jax.data.cache import Cache, stamp
from fruda_jax.data.classes import label_names, ordered
from fruda_jax.data.codebook import table_schema
from fruda_jax.data.codebook.reading import declared_blocks, schema_of
from fruda_jax.data.columns import side_columns
from fruda_jax.data.columns.encoding import encode
from fruda_jax.data.columns.inference import infer_schema
from fruda_jax.data.columns.schema import FORMAT, Schema, known_columns
from fruda_jax.data.columns.table import Table, open_table, table_of_stack
from fruda_jax.data.domain import Task
from fruda_jax.data.first_release.csv_tables import read_csv
from fruda_jax.data.formats import holds
from fruda_jax.data.kinds import kind_of, noun_of, recipe_of
from fruda_jax.data.layout.names import Entry, label_position
from fruda_jax.data.outcomes import outcome_of
from fruda_jax.data.part import Part
from fruda_jax.data.samples import blocks, windows
from fruda_jax.data.samples.array_files import open_pairs
from fruda_jax.data.samples.arrays import as_series, converter, span_of_stack
from fruda_jax.data.samples.blocks import Block, alike
from fruda_jax.data.samples.label_files import labels_for
from fruda_jax.data.samples.stacks import Stack, stack_of
from fruda_jax.data.settings import DataSettings, reading_options
from fruda_jax.runtime.errors import UserError


def schema_task(schema: Schema, settings: DataSettings) -> Task:
    inputs = schema.inputs()
    shape = {"table": (len(inputs),), "series": (len(inputs), 1), "text": ()}[schema.kind]
    task = frontends.task_for(schema.kind, shape, settings)
    columns = {"columns": inputs} if schema.kind == "table" else {}
    return replace(task, preprocessing=task.preprocessing | columns | {"table": schema.stored()})


def declared_task(settings: DataSettings, class_names: Sequence[str] = ()) -> Task:
    """The task, with its classes, from data.codebook alone.

    If `class_names` is given, the labels are positions in it.
    """
    codebook = table_schema.load(settings)
    codebook = codebook.with_numbered_classes(class_names) if class_names else codebook
    task = schema_task(schema_of(codebook, settings), settings)
    task = task.at_site({"codebook": codebook.without_unused().stored()})
    if codebook.label.is_number:
        return task.at_site({"regression": True})
    return replace(task, classes=ordered(codebook.label.values))


def task_for_tables(entries: Sequence[Entry], site: str, settings: DataSettings) -> Task:
    def infer() -> object:
        tables = [open_table(entry.path, settings) for entry in entries]
        return infer_schema(tables, site, settings, "" if are_labelled else None).stored()

    are_labelled = all(entry.label or entry.labels_file for entry in entries)
    named = settings.ignore, settings.keep, settings.categories, settings.score_column
    files = stamp(entry.path for entry in entries)
    key = ["schema", FORMAT, site, are_labelled, named, reading_options(settings), files]
    return schema_task(Schema(**Cache(settings).value(key, infer)), settings)


def task_for_series_files(first: Path, settings: DataSettings) -> Task:
    """The task for a source in which each file is one series.

    A file has a row for each step and a column for each channel.
    """
    table = open_table(first, settings)
    schema = infer_schema([table], "", replace(settings, group_column="none"), "")
    length = sum(len(batch[0]) for batch in table.batches())
    task = frontends.task_for("series", (length, len(schema.features)), settings)
    own = {"table": schema.stored(), "series_a_file": True}
    return replace(task, preprocessing=task.preprocessing | own)


def read_table(
    entry: Entry, task: Task, settings: DataSettings, site: str | None = None
) -> tuple[Part, np.ndarray]:
    """A file's samples and each one's split. Rows without a label take their folder's class."""
    path, is_array = entry.path, holds(entry.path) == "arrays"
    if not is_array and kind_of(task) not in ("table", "series", "text"):
        raise UserError(
            f"{path}: is a table, but the source holds {noun_of(task)}. Give every domain the "
            "same kind of data."
        )

    def name(row: int) -> str:
        return f"{path}:{row + 1}"

    def produce() -> Iterator[Block]:
        if is_array:
            return _array_blocks(entry, task, settings)
        return table_blocks(open_table(path, settings, known_columns(task)), task, settings)

    if not is_array and not task.frontend:
        part, splits = read_csv(path, entry.split, task, settings)
        part = part.named(name)
    else:
        if kind_of(task) in ("text", "audio"):  # their samples differ in size
            rows = blocks.in_memory(produce())
        else:
            key = [recipe_of(task), reading_options(settings), entry.split, stamp([path])]
            rows = blocks.cached(Cache(settings), key, produce)
        part = rows.part.named(name)
        if entry.labels_file:
            part = part.labelled(labels_for(path, entry.labels_file, len(part), settings))
        part, splits = rows._replace(part=part).of_site(site, entry.split)
    if entry.label:
        part = part.labelled(np.where(part.labels == "", entry.label, part.labels))
    return part, splits


def table_blocks(table: Table, task: Task, settings: DataSettings) -> Iterator[Block]:
    schema = Schema.of(task)
    if not schema or (schema.kind == "text" and table.names and not schema.is_named):
        schema = _own_schema(table, task, settings)
    own, sides = mends.of_task(task.preprocessing), side_columns.wanted(task, settings)
    if codebook := table_schema.of_task(task):
        found = declared_blocks(table, schema, codebook, settings, own, sides)
    else:
        synonyms = not task.preprocessing.get("exact_spellings")
        found = encode(table, schema, settings, own, sides, outcome_of(task).cell_type, synonyms)
    for block in found:
        if schema.kind == "series" == kind_of(task):
            block = block._replace(samples=as_series(block.samples, task, table.where))
        yield block


def stack_blocks(stack: Stack, task: Task, settings: DataSettings, where: str) -> Iterator[Block]:
    if kind_of(task) == "table" and Schema.of(task):
        yield from table_blocks(table_of_stack(stack, where), task, settings)
        return
    convert = converter(stack, task, settings, where)
    for chunk in stack.chunks():
        blank = alike("", len(chunk))
        yield Block(convert(chunk), blank, blank, blank)


def span_of_arrays(entry: Entry, task: Task, settings: DataSettings) -> windows.Span | None:
    def compute() -> object:
        with open_pairs(entry.path, entry.split, settings) as pairs:
            stacks = (_shaped(inputs, task) for inputs, _ in pairs.values())
            return windows.merged(span_of_stack(s, task, str(entry.path)) for s in stacks)

    key = ["span", task.shape, settings.label_column, stamp([entry.path])]
    return windows.merged([Cache(settings).value(key, compute)])


def _array_blocks(entry: Entry, task: Task, settings: DataSettings) -> Iterator[Block]:
    where = str(entry.path)
    with open_pairs(entry.path, entry.split, settings) as pairs:
        for split, (inputs, labels) in pairs.items():
            inputs = _shaped(inputs, task)
            names, start = label_names(labels and labels.whole(), inputs.shape[0], where), 0
            for block in stack_blocks(inputs, task, settings, where):
                own = names[start : (start := start + len(block.samples))]
                if labels is not None:
                    values, codes = np.unique(own, return_inverse=True)
                    block = block._replace(labels=(values.tolist(), codes))
                yield block._replace(splits=alike(split, len(own)))


def _shaped(inputs: Stack, task: Task) -> Stack:
    shape = task.preprocessing.get("unflatten")
    return stack_of(inputs.whole().reshape(inputs.shape[0], *shape)) if shape else inputs


def _own_schema(table: Table, task: Task, settings: DataSettings) -> Schema:
    """The schema of a table that is read for a source that had no named columns."""
    fields = "ignore", "keep", "categories", "score_column", "time_column", "weight_column"
    unnamed: dict[str, Any] = dict.fromkeys(fields, "")
    settings = replace(settings, group_column="none", **unnamed)
    if kind_of(task) == "text":
        texts = replace(settings, kind="text", label_column="")
        return infer_schema([table], "", texts, "")
    at = label_position(table.headings, settings.label_column, table.where)
    label = "" if at is None else table.headings[at]
    features = [name for name in table.headings if name != label]
    if len(features) == task.shape[0]:
        return Schema("series", bool(table.names), table.headings, label, features, {}, [])
    numbers = replace(settings, kind="series", label_column=label)
    schema = infer_schema([table], "", numbers)
    if kind_of(task) == "table" and len(schema.features) != task.shape[0]:
        raise UserError(
            f"{table.where}: has {len(schema.features)} columns of features, but the source has "
            f"{task.shape[0]}. Give it the same columns as the source, or set data.label_column."
        )
    return schema
