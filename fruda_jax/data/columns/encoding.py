"""Turns the rows of any table into samples, by the source's schema. A gap becomes NaN."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fruda_jax.data.classes import class_finder, composed, listing, name_key
from fruda_jax.data.columns.cells import Cells, Texts, take, texts
from fruda_jax.data.columns.schema import Schema, site_position
from fruda_jax.data.columns.table import Batch, Column, Table
from fruda_jax.data.columns.vectors import spread
from fruda_jax.data.layout.names import SPLITS, finder, label_position, position
from fruda_jax.data.problems import MOST_SHOWN, Problems
from fruda_jax.data.samples.blocks import Block
from fruda_jax.data.settings import DataSettings
from fruda_jax.errors import UserError

_LARGEST = float(np.finfo(np.float32).max)


class Places(NamedTuple):
    features: list[int | None]  # None: this table lacks it
    label: int | None
    split: int | None
    site: int | None


def encode(table: Table, schema: Schema, settings: DataSettings) -> Iterator[Block]:
    table = spread(table, settings)
    places, cells = _places(table, schema, settings), Cells(table.mark, settings)
    problems, count = Problems(), 0
    for batch in table.batches():
        size = len(batch[0])
        if schema.kind == "text":
            samples = _prose(batch, places)
        else:
            samples = _numbers(table, schema, batch, places, cells, problems, count)
        label, split, site = (
            Texts([""], np.zeros(size, int)) if at is None else cells.levels(batch[at])
            for at in places[1:]
        )
        if places.site is not None:
            site = texts(batch[places.site])  # a site may be called NA
        split = split._replace(values=[SPLITS.get(value.lower(), "") for value in split.values])
        count += size
        yield Block(samples, label, split, site)
    if not count:
        problems.add(f"{table.where}: has no rows below its header. Give one sample a row.")
    problems.stop_if_any()


def _prose(batch: Batch, places: Places) -> np.ndarray:
    found = [texts(batch[at]) for at in places.features if at is not None]
    columns = [np.array(values, object)[codes] for values, codes in found]
    rows = zip(*columns, strict=True)
    return np.array([composed("\n".join(filter(None, row))) for row in rows], object)


def _numbers(
    table: Table,
    schema: Schema,
    batch: Batch,
    places: Places,
    cells: Cells,
    problems: Problems,
    start: int,
) -> np.ndarray:
    size, pieces = len(batch[0]), []
    for name, at in zip(schema.features, places.features, strict=True):
        levels = schema.levels.get(name)
        if at is None:
            pieces.append(np.full((len(levels or [name]), size), np.nan, np.float32))
        elif levels:
            pieces.append(_one_hot(batch[at], levels, cells))
        else:
            values, is_text = cells.numbers(batch[at])
            if is_text.any() and (truths := _truths(batch[at], cells)) is not None:
                values, is_text = truths, np.zeros(size, bool)
            if (is_bad := is_text | (np.abs(values) > _LARGEST)).any():
                rows = np.flatnonzero(is_bad)[:MOST_SHOWN]
                spelled, codes = texts(take(batch[at], rows))
                for row, code in zip(rows, codes, strict=True):
                    problems.add(
                        f"{table.where}: row {start + row + 1}, column {name}: '{spelled[code]}' "
                        "is not a finite number. Mend it, or name it as a gap in data.missing."
                    )
                values = np.where(is_bad, np.nan, values)
            pieces.append(values.astype(np.float32)[None])
    return canonical(np.concatenate(pieces).T)


def _truths(column: Column, cells: Cells) -> np.ndarray | None:
    """Y and N, or T and F, where the source has numbers."""
    values, codes = cells.levels(column)
    for no, yes in ("ny", "ft"):
        meanings = {no: 0.0, yes: 1.0, "": np.nan}
        if all(value.lower() in meanings for value in values):
            return np.array([meanings[value.lower()] for value in values])[codes]
    return None


def canonical(rows: np.ndarray) -> np.ndarray:
    """float32 in which equal values have equal bits: zero and NaN both come with two signs."""
    rows = np.add(rows, np.float32(0), dtype=np.float32, order="C", casting="unsafe")
    rows[np.isnan(rows)] = np.nan
    return rows


def _one_hot(column: Column, levels: list[str], cells: Cells) -> np.ndarray:
    """A value that the source lacks, or has too rarely, sets none of the levels."""
    values, codes = cells.levels(column)
    known = class_finder(levels)
    found = np.array([known.get(name_key(value), -1) if value else -2 for value in values])[codes]
    return np.where(found == -2, np.float32("nan"), found == np.arange(len(levels))[:, None])


def _places(table: Table, schema: Schema, settings: DataSettings) -> Places:
    is_by_name = bool(table.names) and schema.is_named
    names = table.headings if is_by_name else _names_by_position(table, schema, settings)
    exact = {name: at for at, name in enumerate(names)}
    own = {*schema.headings}
    find = finder(["" if name in own else name for name in names])
    features = [exact[n] if n in exact else find(n) for n in schema.features]
    missing = [name for name, at in zip(schema.features, features, strict=True) if at is None]
    strangers = [n for at, n in enumerate(names) if n not in own and at not in features]
    # Where other names stand in their place, most likely they were renamed.
    if len(missing) == len(features) or min(len(missing), len(strangers)) > len(features) / 2:
        raise UserError(
            f"{table.where}: lacks the source's columns {listing(missing)}. It has "
            f"{listing(table.headings)}. Add or rename them."
        )
    if len(exact) < len(names) and (twice := [n for n in schema.features if names.count(n) > 1]):
        raise UserError(f"{table.where}: has two columns named '{twice[0]}'. Rename one.")
    used = {*features}
    rest = ["" if at in used else name for at, name in enumerate(names)]
    label = position(rest, schema.label or settings.label_column)
    if label is None:
        label = label_position(["" if name in own else name for name in rest], "", table.where)
    site = position(rest, settings.domain_column)
    return Places(features, label, position(rest, "split"), site)


def _names_by_position(table: Table, schema: Schema, settings: DataSettings) -> list[str]:
    """The source's names for the columns of a table, where either has no header."""
    names, apart = [""] * table.width, {site_position(table, settings) if table.names else None}
    if table.names:
        label = label_position(table.names, settings.label_column, table.where)
        apart.add(label)
        if label is not None:
            names[label] = schema.label or table.names[label]
    free = [at for at in range(table.width) if at not in apart]
    unlabelled = [name for name in schema.headings if name != schema.label or not name]
    used = {*schema.features}
    features = [name for name in schema.headings if name in used]
    for layout in (unlabelled, schema.headings, features):
        if len(layout) == len(free):
            for at, name in zip(free, layout, strict=True):
                names[at] = name
            return names
    raise UserError(
        f"{table.where}: has {len(free)} columns, but the source has {len(unlabelled)} besides "
        "its labels. Without a header on both, columns match by position: give it the same ones."
    )
