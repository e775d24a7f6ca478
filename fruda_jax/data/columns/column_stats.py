"""What each of the source's columns holds, gathered in one pass. It stays on the node."""

import re
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from fruda_jax.data.columns.cells import Cells
from fruda_jax.data.columns.numbers import NUMBER_LIKE
from fruda_jax.data.columns.table import Column
from fruda_jax.data.domain import FEWEST_SAMPLES

# A column with more values is unlikely to be the label, and is not offered as one.
MOST_CLASSES_GUESSED = 20
LONGEST_LEVEL = 200  # characters
_MOST_BANDS = 8
_MOST_NUMBERS, _MOST_TEXTS = 64, 20_000  # the most distinct numbers and texts that are counted
_DATE = re.compile(
    r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}(\D.*)?|\d{1,2}:\d\d.*|\d{1,2}[- ][a-z]{3,9}\.?[- ]\d{2,4}.*"
    r"|[a-z]{3,9}\.? \d{1,2}, \d{4}.*",
    re.IGNORECASE,
)
_LIST = re.compile(r"""\[\s*(?:[-\d'"\[{].*)?\]|\{['"].*\}""", re.DOTALL)


@dataclass
class ColumnStats:
    name: str
    is_category: bool = False  # by its type, whatever its cells look like
    rows: int = 0
    numbers: int = 0
    texts: int = 0  # cells that are neither a number nor a missing value
    measured: int = 0  # text cells that are a number with a unit or a limit
    units: set[str] = field(default_factory=set)
    words: int = 0
    dates: int = 0
    lists: int = 0
    low: float = np.inf
    high: float = -np.inf
    is_whole: bool = True
    is_distinct: bool = True  # within each batch
    is_sorted: bool = True
    counts: Counter[str] = field(default_factory=Counter)
    has_more: bool = False  # whether it has more distinct values than were counted

    def add(self, column: Column, cells: Cells, parsed: np.ndarray | None = None) -> None:
        """Adds one batch of the column. `parsed` is what `Cells.parsed` gave for that batch."""
        values, is_text = cells.numbers(column) if parsed is None else (parsed, np.zeros(0, bool))
        values = values[~np.isnan(values)]
        if is_text.any() and 2 * self.measured >= self.texts - FEWEST_SAMPLES:
            measured, units = cells.measurements(column, is_text)
            self.measured += int((~np.isnan(measured)).sum())
            self.units |= units
        self.rows += len(column)
        self.numbers += len(values)
        self.texts += int(is_text.sum())
        if len(values):
            self.low, self.high = min(self.low, values.min()), max(self.high, values.max())
            self.is_whole = self.is_whole and bool((values == np.rint(values)).all())
            if self.is_sorted:
                steps = np.diff(values)
                self.is_sorted = bool((steps > 0).all() or (steps < 0).all())
            if self.is_whole and self.is_distinct:
                self.is_distinct = len(np.unique(values)) == len(values)
        if not self.texts and not self.has_more and not self.is_category:
            self.has_more = len(set(values[:1000].tolist())) > _MOST_NUMBERS
        if self.texts or not self.has_more:
            self._count(column, cells)

    def _count(self, column: Column, cells: Cells) -> None:
        values, codes = cells.levels(column)
        for value, count in zip(values, np.bincount(codes).tolist(), strict=False):
            if not value:
                continue
            if self.texts:  # Chinese and Japanese have no spaces
                wide = sum(char >= "\u3000" for char in value[:40]) if not value.isascii() else 0
                self.words += count * (len(value.split()) + wide // 2)
                self.dates += count * bool(_DATE.fullmatch(value))
                self.lists += count * bool(_LIST.fullmatch(value))
            key = value if len(value) <= LONGEST_LEVEL else f"{value[:LONGEST_LEVEL]}{hash(value)}"
            if key in self.counts or len(self.counts) < (_MOST_TEXTS if self.texts else 1000):
                self.counts[key] += count
            else:
                self.has_more = True

    @property
    def filled(self) -> int:
        return self.numbers + self.texts

    @property
    def is_text(self) -> bool:
        """Whether the column is text or a category, and not numbers.

        A few words among many numbers are taken for slips, except among few values, such as `1, 2,
        3+`, or among codes.
        """
        if self.is_category:
            return True
        if self.is_measured and len(self.units) <= 1:
            return False
        if not self.texts or self.texts > self.numbers:
            return bool(self.texts)
        are_codes = self.is_whole and self.is_varied and 10 * self.texts > self.filled
        if self.texts >= FEWEST_SAMPLES and (are_codes or self._has_few_values()):
            return True
        return not any(map(NUMBER_LIKE.search, self.counts))  # yes, no and maybe

    @property
    def is_measured(self) -> bool:
        """Whether the column's text is mostly numbers with a unit or a limit.

        With only a few distinct values, such as `<50` and `>=50` or `5 mg` and `10 mg`, the column
        is a category instead.
        """
        is_many = self.has_more or len(self.counts) > _MOST_BANDS
        return is_many and 2 * self.measured > self.texts and not self.is_category

    @property
    def repeats(self) -> bool:
        return max(self.counts.values(), default=0) > 1 or not self.is_distinct

    @property
    def is_varied(self) -> bool:
        return self.has_more or 2 * len(self.counts) > self.filled

    @property
    def is_constant(self) -> bool:
        if self.is_text:
            return len(self.counts) == 1
        return self.low == self.high and not self.texts

    @property
    def is_class_like(self) -> bool:
        if self.is_constant or not self.filled or 2 * self.dates > self.filled:
            return False
        if self.is_text:
            return not self.has_more and len(self.counts) <= max(3, self.filled // 2)
        return self.is_whole and self._has_few_values()

    def _has_few_values(self) -> bool:
        most = min(MOST_CLASSES_GUESSED, max(2, self.filled // 3))
        return not self.has_more and len(self.counts) <= min(most, self.filled - 1)
