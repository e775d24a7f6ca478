"""Finds the table among rows of text, between any title above it and any notes below."""

import itertools
import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from typing import TypeVar

from fruda_jax.data.columns.cells import take, texts
from fruda_jax.data.columns.header import are_units, find_header, numeric_columns
from fruda_jax.data.columns.numbers import EITHER_MARK, GAPS, bare, is_number, parse_number
from fruda_jax.data.columns.table import Batch, Table, rows_a_batch
from fruda_jax.data.columns.units import measurement
from fruda_jax.data.problems import Problems, note
from fruda_jax.data.settings import DataSettings
from fruda_jax.runtime.errors import UserError

Row = tuple[int, list[str]]  # line number and cells
T = TypeVar("T")
SAMPLE_ROWS = 200
# A sample of long rows may stop early, once it has this many rows and cells.
FEWEST_SAMPLE_ROWS, SAMPLE_CELLS = 24, 250_000
# The most descriptive rows under a header, such as units or a survey's questions.
MOST_DESCRIPTIONS = 4
_MOST_CELLS_SEARCHED = 500_000  # in search of a cell that settles the decimal mark
_ENOUGH_WIDE_VOTES = 2000  # votes on the decimal mark at which a long row is cut short
_TOTAL = re.compile(r"(grand |sub-?)?totals?:?|sum|mean|average", re.IGNORECASE)


def sampled(rows: Iterable[T], width: Callable[[T], int]) -> list[T]:
    """The first rows: enough that a title and a header are no more than a third of them."""
    sample, cells = list[T](), 0
    for row in itertools.islice(rows, SAMPLE_ROWS):
        sample.append(row)
        cells += width(row)
        if cells > SAMPLE_CELLS and len(sample) >= FEWEST_SAMPLE_ROWS:
            lower = [*map(width, sample[len(sample) // 3 - 1 :])]
            if 2 * min(lower) > max(lower):
                break
    return sample


class Grid:
    def __init__(
        self,
        where: str,
        rows: Callable[[], Iterator[Row]],
        settings: DataSettings,
        known: Sequence[str],
        is_aligned: bool = False,  # columns aligned by spaces, where an empty cell cannot be placed
    ) -> None:
        self.where, self._rows, self._is_aligned = where, rows, is_aligned
        sample = sampled(rows(), lambda row: len(row[1]))
        if not sample:
            raise UserError(f"{where}: has no rows. Give one sample a row.")
        lower = [cells for _, cells in sample[len(sample) // 3 :]]  # below any title and header
        lower = [cells for cells in lower if sum(map(bool, cells)) > 1] or lower
        self.stored_width = Counter(map(len, reversed(lower))).most_common(1)[0][0]
        body = [cells for cells in lower if len(cells) == self.stored_width]
        numeric, first_rows = numeric_columns(body), [cells for _, cells in sample]
        at, header = find_header(first_rows, body, numeric, known, settings.label_column)
        self._header = sample[at][1] if header else None
        self.first_line = sample[at][0] + bool(header)
        below = [cells for line, cells in sample if line >= self.first_line]
        shown = [header or [], *(cells[: self.stored_width] for cells in below)]
        shown = [cells for cells in shown if any(cells)]
        self.start = min(map(_blanks, shown))  # without blank margins
        self._end = max(len(cells) - _blanks(reversed(cells)) for cells in shown)
        self.names = self._cut(header) if header else None
        self._numeric = [at - self.start for at in numeric]
        self._below = below
        self._units: list[Row] = []  # and other descriptions of the columns
        for row in range(min(MOST_DESCRIPTIONS, len(below) - 3) if header else 0):
            if not are_units(below[row], below[row + 1 :], numeric):
                break
            self._units.append(sample[at + row + 1])
            self.first_line = sample[at + row + 2][0]

    @cached_property
    def _usual(self) -> set[tuple[int, str]]:
        """The (position, text) pairs that occur more than twice in the sampled rows."""
        seen = Counter(cell for cells in self._below for cell in enumerate(cells) if cell[1])
        return {cell for cell, count in seen.items() if count > 2}

    def table(self, mark: str) -> Table:
        for row in self._units:
            self._report(row)
        return Table(self.where, self.names, self._end - self.start, self.batches, mark)

    def batches(self, skip: int = 0) -> Iterator[Batch]:
        rows = (cells for _, cells in itertools.islice(self._body(), skip, None))
        while batch := list(itertools.islice(rows, rows_a_batch(4 * (self._end - self.start)))):
            yield list(zip(*batch, strict=True))

    def is_regular(self, columns: Batch) -> bool:
        """Whether a quicker parser's Arrow columns hold nothing that `batches` would drop."""
        if any(c.null_count < len(c) for c in (*columns[: self.start], *columns[self._end :])):
            return False
        from pyarrow import compute

        first = columns[self.start]
        heading = re.escape(self.names[0]) if self.names else ""
        odd = compute.match_substring_regex(
            first, rf"(?i)^\s*(#.*|{heading}|{_TOTAL.pattern}|)\s*$"
        )
        odd = compute.or_(odd.fill_null(True), columns[self._end - 1].is_null())
        rows = compute.indices_nonzero(odd).to_numpy()
        found = [texts(take(column, rows)) for column in columns] if len(rows) else []
        cells = ([values[codes[at]] for values, codes in found] for at in range(len(rows)))
        return all(any(row) and row != self._header and not self._is_note(row) for row in cells)

    def _cut(self, cells: list[str]) -> list[str]:
        return (cells + [""] * (self._end - len(cells)))[self.start : self._end]

    def _body(self) -> Iterator[Row]:
        problems = Problems()
        notes: list[Row] = []  # held back until it is clear whether samples follow
        for line, cells in self._rows():
            if line < self.first_line or cells == self._header:
                continue
            if self._is_note(cells):
                notes.append((line, cells))
                continue
            for row in (*notes, (line, cells)):
                if self._is_comment(row[1]):
                    self._report(row)
                elif self._fits(row[1]):
                    yield row[0], self._cut(row[1])
                else:
                    problems.add(
                        f"{self.where}: line {row[0]} has {len(row[1])} cells, not "
                        f"{self._end}. Quote the cells that hold the delimiter, and write NA "
                        "for missing values."
                    )
            notes.clear()
        for row in notes:
            self._report(row)
        problems.stop_if_any()

    def _fits(self, cells: list[str]) -> bool:
        if self._is_aligned and len(cells) < self._end:
            return False
        return not any(cells[self._end :]) and not any(cells[: self.start])

    def _is_comment(self, cells: list[str]) -> bool:
        if not self._numeric or not cells[0].startswith("#"):
            return False
        if len(cells) == 1:
            return True
        # A text may begin with # too.
        is_sample = len(cells) == self.stored_width and all(
            is_number(self._cut(cells)[at]) for at in self._numeric
        )
        return cells[0][1:2] in ("", " ") and not is_sample

    def _is_note(self, cells: list[str]) -> bool:
        """Whether a row is a comment, a line of totals, or a remark where numbers belong."""
        if self._is_comment(cells):
            return True
        first = next(filter(None, cells))
        if len(self._numeric) < 2 or first[0].isdigit() or first.lower() in GAPS:
            return False
        if _TOTAL.fullmatch(first):
            return self.names is not None and (0 in self._numeric or "" in self._cut(cells))
        is_short = 2 * sum(map(bool, cells)) < self._end - self.start
        return is_short and not any(map(is_number, cells)) and not self._usual & {*enumerate(cells)}

    def _report(self, row: Row) -> None:
        text = " ".join(filter(None, row[1]))[:60]
        note(f"{self.where}: line {row[0]} ('{text}') is not a sample, and is skipped.")

    def decimal_mark(self, if_doubtful: str = "") -> str:
        """Detects the decimal mark by a vote among the cells.

        `if_doubtful` is the mark to use if the only evidence is ambiguous, as 1,234 is.
        """
        votes: Counter[str] = Counter()
        doubtful = None
        rows = (row for row in self._rows() if row[0] >= self.first_line)
        for line, row in itertools.islice(rows, _MOST_CELLS_SEARCHED // self.stored_width + 1):
            marked = (cell for cell in self._cut(row) if "." in cell or "," in cell)
            for cell in itertools.takewhile(lambda _: votes.total() <= _ENOUGH_WIDE_VOTES, marked):
                text = found.number if (found := measurement(cell)) else bare(cell)
                if EITHER_MARK.fullmatch(text):
                    doubtful = doubtful or ((line, cell) if "," in cell else None)
                elif len(fit := [m for m in ".," if not math.isnan(parse_number(text, m))]) == 1:
                    votes[fit[0]] += 1
            if votes.total() > 200:
                break
        if votes:
            return votes.most_common(1)[0][0]
        if doubtful and not if_doubtful:
            raise UserError(
                f"{self.where}: in '{doubtful[1]}' on line {doubtful[0]}, the comma could mark "
                "decimals or thousands. Save the numbers with decimal points and without "
                "thousands separators."
            )
        return if_doubtful if doubtful else "."


def _blanks(cells: Iterable[str]) -> int:
    return next(at for at, cell in enumerate(cells) if cell)
