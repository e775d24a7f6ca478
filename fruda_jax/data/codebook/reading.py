"""Turns a table into samples by a codebook.

A cell that does not fit its field is read as a missing value, or in a category as "other".
"""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from fruda_jax.data.classes import listing, name_key
from fruda_jax.data.codebook.fields import (
    GAP,
    IGNORE,
    LARGEST,
    OTHER,
    TEXT,
    Codebook,
    Field,
)
from fruda_jax.data.columns.cells import Texts, texts
from fruda_jax.data.columns.encoding import canonical, prose, score_logs
from fruda_jax.data.columns.places import places_in
from fruda_jax.data.columns.schema import Schema
from fruda_jax.data.columns.side_columns import MEANINGS, PERSON, SUBGROUP
from fruda_jax.data.columns.table import Column, Table
from fruda_jax.data.columns.vectors import spread
from fruda_jax.data.layout.names import SPLITS, listed, position
from fruda_jax.data.mends import Mend, Mends
from fruda_jax.data.problems import note
from fruda_jax.data.samples.blocks import Block, alike
from fruda_jax.data.settings import DataSettings
from fruda_jax.runtime.errors import UserError

UNUSED = "by the codebook"  # the reason for leaving a column out


def schema_of(codebook: Codebook, settings: DataSettings) -> Schema:
    kind = "text" if codebook.with_role(TEXT) else settings.kind.replace("auto", "table")
    is_regression = codebook.label.is_number and not settings.horizon
    if settings.kind not in ("auto", kind) or kind not in ("table", "series", "text"):
        raise UserError(f"data.kind is {settings.kind}, which data.codebook does not describe.")
    if settings.task not in ("auto", "regression" if is_regression else "classification"):
        raise UserError(
            f"data.task is {settings.task}, but the codebook's field '{codebook.label.name}' "
            f"{'lists no classes' if is_regression else 'lists classes'} under `enum`."
        )
    used = codebook.with_role(TEXT if kind == "text" else "")
    used = [field for field in used if kind != "series" or field.is_number]
    numbers = [field.name for field in used if field.is_number and kind == "table"]
    scores = [position(numbers, name) for name in listed(settings.score_column)]
    if None in scores or not used:
        raise UserError(
            f"data.codebook has no field that data.kind={kind} can use, or lacks a numeric field "
            "that data.score_column names."
        )
    schema = Schema(
        kind,
        True,
        [field.name for field in codebook.fields],
        codebook.label.name,
        [],
        {field.name: list(field.values) for field in used if field.values and kind == "table"},
        [[field.name, UNUSED] for field in codebook.with_role(IGNORE)],
        "".join(field.name for field in codebook.with_role(PERSON)),
        scores=[numbers[at] for at in scores if at is not None],
    )
    return schema.with_features(field.name for field in used)


def declared_blocks(
    table: Table,
    schema: Schema,
    codebook: Codebook,
    settings: DataSettings,
    own: Mends,
    sides: Mapping[str, Sequence[str]],
) -> Iterator[Block]:
    """Yields the table's rows as blocks of samples, read by the codebook.

    Of the site's `own` mends, only those to headings and to text values apply here.
    """
    if {*schema.features} - {*table.headings}:
        table = spread(table, settings)
    places, cells, count = places_in(table, schema, settings, own, sides), _Cells(table, own), 0
    fields = [codebook.by_name[name] for name in schema.features]
    declared = {key: _side_field(key, codebook) for key in places.sides}
    for batch in table.batches():
        count += (size := len(batch[0]))
        label, split, site = (
            alike("", size) if at is None else texts(batch[at]) for at in places[1:4]
        )
        if schema.kind == "text":
            samples = prose(batch, places)
        else:
            columns = [[""] * size if at is None else batch[at] for at in places.features]
            pieces = map(cells.inputs, fields, columns, [schema] * len(fields))
            samples = canonical(np.concatenate([*pieces]).T)
        label = [codebook.label.label(cell, table.mark) for cell in label[0]], label[1]
        split = [SPLITS.get(cell.lower(), "") for cell in split[0]], split[1]
        beside = {
            key: _side_cells(key, texts(batch[at]), declared[key], table.mark)
            for key, at in places.sides.items()
        }
        yield Block(samples, label, split, site, beside)
    if not count:
        raise UserError(f"{table.where}: has no rows below its header. Give one sample a row.")
    cells.report()


def _side_field(key: str, codebook: Codebook) -> Field:
    """The field for a person, time, weight or subgroup column, or a default if none is declared."""
    if key.startswith(SUBGROUP):
        at = position([field.name for field in codebook.fields], key.removeprefix(SUBGROUP))
        return Field("") if at is None else codebook.fields[at]
    return next(iter(codebook.with_role(key)), Field("", "number" if key in MEANINGS else "any"))


def _side_cells(key: str, cells: Texts, field: Field, mark: str) -> Texts:
    if key == PERSON or not (field.is_number or field.values):
        found = ["" if name_key(cell) in field.gap_keys else cell for cell in cells.values]
    else:
        found = [field.label(cell, mark) for cell in cells.values]
    return cells._replace(values=found)


class _Cells:
    """Converts one table's cells to model inputs, batch after batch.

    It counts the cells that do not fit the codebook, and reports them to this site only.
    """

    def __init__(self, table: Table, own: Mends) -> None:
        self._table, self._own = table, own
        self._misfits: dict[Field, Counter[str]] = {}

    def inputs(self, field: Field, column: Column, schema: Schema) -> np.ndarray:
        """The model inputs for one column, of shape (the field's inputs, rows)."""
        if field.values:
            cells = self._meant(field, texts(column))
            found = np.array([field.level(cell) for cell in cells.values], int)
            self._count(field, cells, found == OTHER)
            found, levels = found[cells.codes], np.arange(len(field.values))[:, None]
            return np.where(found == GAP, np.nan, found == levels)
        values = self._numbers(field, column)
        if field.name not in schema.scores:
            return values[None]
        if not ((values >= 0) & (values <= 1)).all():
            raise UserError(
                f"{self._table.where}: the score column '{field.name}' needs a probability from 0 "
                "to 1 in every row. A missing score cannot be imputed."
            )
        return score_logs(values, schema)[None]

    def _numbers(self, field: Field, column: Column) -> np.ndarray:
        is_typed = isinstance(column, np.ndarray) and column.dtype.kind in "iuf"
        if is_typed and field.type != "boolean" and not (np.abs(column) >= LARGEST).any():
            return np.where(np.isin(column, np.array(field.gap_numbers)), np.nan, column)
        cells = self._meant(field, texts(column))
        found = [field.number(cell, self._table.mark) for cell in cells.values]
        self._count(field, cells, np.array([value is None for value in found]))
        return np.array([math.nan if value is None else value for value in found])[cells.codes]

    def _meant(self, field: Field, cells: Texts) -> Texts:
        """The cells after the replacements in the user's mends.

        Replacements of one number by another are made later, with the other numeric mends.
        """
        mend = self._own.get(field.name, Mend())
        later = {*map(name_key, map(str, mend.numbers()))} if field.is_number else ()
        meant = {
            key: new for old, new in mend.values.items() if (key := name_key(old)) not in later
        }
        values = (
            [meant.get(name_key(cell), cell) for cell in cells.values] if meant else cells.values
        )
        return cells._replace(values=values)

    def _count(self, field: Field, cells: Texts, is_misfit: np.ndarray) -> None:
        if is_misfit.any():
            counts = np.bincount(cells.codes, minlength=len(is_misfit))
            found = {cells.values[at]: int(counts[at]) for at in np.flatnonzero(is_misfit)}
            self._misfits.setdefault(field, Counter()).update(found)

    def report(self) -> None:
        said = [
            f"{field.name} ({found.total():,}, such as {found.most_common(1)[0][0][:40]!r})"
            for field, found in self._misfits.items()
        ]
        if said:
            note(
                f"{self._table.where}: cells that do not fit the codebook are read as missing, or "
                f"as 'other' in a categorical column: {listing(said)}. To give them a value, use "
                "the rule OLD=NEW in data.mends."
            )
