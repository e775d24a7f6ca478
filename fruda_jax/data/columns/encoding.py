"""Turns any table's rows into samples by the source's schema. Missing values become NaN."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from fruda_jax.data.classes import class_finder, composed, listing, name_key
from fruda_jax.data.columns.cells import Cells, Texts, take, texts
from fruda_jax.data.columns.matching import Unseen
from fruda_jax.data.columns.numbers import NO_AND_YES
from fruda_jax.data.columns.places import Places, places_in
from fruda_jax.data.columns.schema import Schema
from fruda_jax.data.columns.side_columns import MEANINGS
from fruda_jax.data.columns.spectra import on_grid
from fruda_jax.data.columns.table import Batch, Column, Table
from fruda_jax.data.columns.vectors import spread
from fruda_jax.data.layout.names import SPLITS
from fruda_jax.data.mends import Mends, escaped
from fruda_jax.data.problems import Problems
from fruda_jax.data.samples.blocks import Block
from fruda_jax.data.settings import DataSettings
from fruda_jax.runtime.errors import UserError

_LARGEST = float(np.finfo(np.float32).max)
SUREST = 1e-7  # probabilities are clipped to this distance from 0 and 1
NO_NUMBER, NO_PROBABILITY = "is not a finite number", "is not a probability"
MOST_NAMED = 6  # the most bad cells of one column that a message names


def encode(
    table: Table,
    schema: Schema,
    settings: DataSettings,
    own: Mends,
    sides: Mapping[str, Sequence[str]] = {},
    label_type: str = "string",
    synonyms: bool = True,
) -> Iterator[Block]:
    """Yields the table's rows as blocks of samples, read by the source's schema.

    Of the site's `own` mends, only those to headings and to text values apply here. `sides` is as
    `places_in` takes it, and `label_type` is an outcome's `cell_type`. With `synonyms`, a yes-or-no
    category also accepts other spellings, such as yes for Y.
    """
    table, cells = spread(table, settings), Cells(table.mark, settings)
    if schema.kind == "table" and schema.is_named:
        table = on_grid(
            table, [name for name in schema.features if name not in schema.levels], cells
        )
    places = places_in(table, schema, settings, own, sides)
    encoder = _Encoder(table, schema, cells, own, synonyms)
    for batch in table.batches():
        size = len(batch[0])
        label, split, site = (
            Texts([""], np.zeros(size, int)) if at is None else encoder.cells.levels(batch[at])
            for at in places[1:4]
        )
        if label_type == "number" and places.label is not None:
            label = encoder.cells.plain_numbers(label)
        if places.site is not None:
            site = texts(batch[places.site])  # a site may be called NA
        encoder.unseen.begin_batch(site)
        samples = prose(batch, places) if schema.kind == "text" else encoder.rows(batch, places)
        split = split._replace(values=[SPLITS.get(value.lower(), "") for value in split.values])
        encoder.count += size
        beside = {key: cells.levels(batch[at]) for key, at in places.sides.items()}
        for key in MEANINGS.keys() & beside.keys():
            beside[key] = cells.plain_numbers(beside[key])
        yield Block(samples, label, split, site, beside)
    if not encoder.count:
        encoder.problems.add(f"{table.where}: has no rows below its header. Give one sample a row.")
    for (name, fault), bad in encoder.bad.items():
        encoder.problems.add(f"{table.where}: {bad.message(name, fault, encoder.count)}")
    encoder.problems.stop_if_any()
    encoder.unseen.report()


def prose(batch: Batch, places: Places) -> np.ndarray:
    found = [texts(batch[at]) for at in places.features if at is not None]
    columns = [np.array(values, object)[codes] for values, codes in found]
    rows = zip(*columns, strict=True)
    return np.array([composed("\n".join(filter(None, row))) for row in rows], object)


@dataclass
class _BadCells:
    """The cells of one column that share a fault, gathered so that they get a single message."""

    count: int = 0
    first: dict[int, str] = field(default_factory=dict)  # by their rows' numbers

    def add(self, column: Column, is_bad: np.ndarray, before: int) -> None:
        rows = np.flatnonzero(is_bad)[: MOST_NAMED - len(self.first)]
        spelled, codes = texts(take(column, rows))
        self.first |= {before + int(r) + 1: spelled[c] for r, c in zip(rows, codes, strict=True)}
        self.count += int(is_bad.sum())

    def message(self, name: str, fault: str, rows: int) -> str:
        (row, cell), *others = self.first.items()
        shown = listing([f"{_quoted(own)} in row {at}" for at, own in others])
        more = f" The same holds for {self.count - 1:,} more: {shown}." * bool(others)
        cure = "Correct the cell or, if it means a missing value, list it in data.missing."
        if fault == NO_PROBABILITY:
            cure = "Give every row a probability from 0 to 1."
        elif self.count > max(MOST_NAMED, rows / 2):
            rule = f"SITE:{escaped(name)}:{escaped(cell)}=NUMBER"
            cure = (
                "The source has numbers in this column. Map each word to a number in data.mends, "
                f"as in {rule}"
            )
        return f"row {row}, column {name}: {_quoted(cell)} {fault}.{more} {cure}"


def _quoted(cell: str) -> str:
    return f"'{' '.join(cell.splitlines())}'" if cell else "a missing value"


class _Encoder:
    """Encodes one table's rows, batch after batch, and collects the problems found."""

    def __init__(
        self, table: Table, schema: Schema, cells: Cells, own: Mends, synonyms: bool
    ) -> None:
        self._where, self._schema, self.cells, self._synonyms = table.where, schema, cells, synonyms
        self._meant = {
            name: {name_key(old): new for old, new in mend.values.items()}
            for name, mend in own.items()
        }
        self._units: dict[str, set[str]] = defaultdict(set)
        self.problems, self.unseen, self.count = Problems(), Unseen(), 0
        self.bad: dict[tuple[str, str], _BadCells] = defaultdict(_BadCells)  # by column and fault

    def rows(self, batch: Batch, places: Places) -> np.ndarray:
        pieces = []
        parsed = self.cells.parsed([batch[at] for at in places.features if at is not None])
        for name, at in zip(self._schema.features, places.features, strict=True):
            levels, numbers = self._schema.levels.get(name), None if at is None else next(parsed)
            if name in self._schema.scores:
                pieces.append(self._score(name, None if at is None else batch[at])[None])
            elif at is None:
                pieces.append(np.full((len(levels or [name]), len(batch[0])), np.nan, np.float32))
            elif levels:
                pieces.append(self._one_hot(name, batch[at], levels))
            else:
                if numbers is None or np.fmax.reduce(np.abs(numbers), initial=0) > _LARGEST:
                    numbers = self._numbers(name, batch[at])
                pieces.append(numbers.astype(np.float32)[None])
        return canonical(np.concatenate(pieces).T)

    def _score(self, name: str, column: Column | None) -> np.ndarray:
        """A score column as model input. Every row needs a probability, as none can be imputed."""
        if column is None:
            raise UserError(
                f"{self._where}: lacks the score column '{name}'. Add your model's probabilities "
                "under that name, or give their heading with the rule `from HEADING` in data.mends."
            )
        values = self._numbers(name, column)
        if (is_bad := ~((values >= 0) & (values <= 1))).any():
            self.bad[name, NO_PROBABILITY].add(column, is_bad, self.count)
        return score_logs(values, self._schema)

    def _one_hot(self, name: str, column: Column, levels: list[str]) -> np.ndarray:
        """One-hot encodes a category. A level that is unseen or rare at the source is all zeros."""
        cells, known, meant = (
            self.cells.levels(column),
            class_finder(levels, self._synonyms),
            self._meant.get(name, {}),
        )
        values = [meant.get(name_key(value), value) for value in cells.values]
        found = np.array([known.get(name_key(v), -1) if v else -2 for v in values])[cells.codes]
        if (found == -1).any():
            self.unseen.add(name, cells, found == -1)
        return np.where(found == -2, np.float32("nan"), found == np.arange(len(levels))[:, None])

    def _numbers(self, name: str, column: Column) -> np.ndarray:
        values, is_text = self.cells.numbers(column)
        if is_text.any():
            values, is_text = self._with_text(name, column, values.copy(), is_text)
        if not (is_bad := is_text | (np.abs(values) > _LARGEST)).any():
            return values
        self.bad[name, NO_NUMBER].add(column, is_bad, self.count)
        return np.where(is_bad, np.nan, values)

    def _with_text(
        self, name: str, column: Column, values: np.ndarray, is_text: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Reads the words that stand for numbers. Returns the values, and what is still text."""
        if name not in self._meant and (truths := _truths(column, self.cells)) is not None:
            return truths, np.zeros(len(values), bool)
        values[is_text], units = self.cells.measurements(column, is_text)
        if len(known := self._units[name] | units) > max(1, len(self._units[name])):
            self.problems.add(
                f"{self._where}: column {name} has several units: {listing(sorted(known))}. "
                "Convert its values to one unit."
            )
        self._units[name], is_text = known, is_text & np.isnan(values)
        if meant := self._meant.get(name):
            words, codes = texts(column)
            is_meant = np.array([name_key(word) in meant for word in words])[codes] & is_text
            numbers = np.array([float(meant.get(name_key(word)) or "nan") for word in words])
            return np.where(is_meant, numbers[codes], values), is_text & ~is_meant
        return values, is_text


def score_logs(values: np.ndarray, schema: Schema) -> np.ndarray:
    """The logits of the probabilities if there is one score column, and else their logarithms."""
    values = np.nan_to_num(values).astype(float).clip(SUREST, 1 - SUREST)
    return np.log(values if schema.scores[1:] else values / (1 - values)).astype(np.float32)


def _truths(column: Column, cells: Cells) -> np.ndarray | None:
    """Reads a column of Y and N, Checked and Unchecked, or the like as 1 and 0; else returns None.

    It is used where the source has numbers.
    """
    values, codes = cells.levels(column)
    for no, yes in NO_AND_YES:
        meanings = {no: 0.0, yes: 1.0, "": np.nan}
        if all(value.lower() in meanings for value in values):
            return np.array([meanings[value.lower()] for value in values])[codes]
    return None


def canonical(rows: np.ndarray) -> np.ndarray:
    """The rows as float32 in which equal values have equal bits.

    Zero and NaN can each have either sign, so both are normalised.
    """
    rows = np.add(rows, np.float32(0), dtype=np.float32, order="C", casting="unsafe")
    rows[np.isnan(rows)] = np.nan
    return rows
