"""Works out how a table was saved as text: its delimiter, header and decimal mark."""

import csv
import itertools
import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

from fruda_jax.data.classes import name_key
from fruda_jax.data.columns.numbers import EITHER_MARK, NUMBER_LIKE, parse_number
from fruda_jax.data.formats.text import open_text
from fruda_jax.data.layout.names import LABELS
from fruda_jax.data.settings import DataSettings
from fruda_jax.runtime.errors import UserError

Row = tuple[int, list[str]]  # line number and cells

MISSING = frozenset(("", "na", "n/a", "#n/a", "nan", "null", "?"))
_SAMPLE_ROWS = 200


class DelimitedFile:
    def __init__(self, path: Path, settings: DataSettings, columns: Sequence[str] = ()) -> None:
        """Inspects the file. The source's `columns` identify a numeric header, as in spectra."""
        self.path, self._encoding, self._columns = path, settings.encoding, set(columns)
        with open_text(path, self._encoding) as file:
            head = list(itertools.islice((line for line in file if line.strip()), _SAMPLE_ROWS))
        self._delimiter = max("\t;|, ", key=lambda delimiter: _numbers_in(head, delimiter))
        if any(self._columns == {name_key(line)} for line in head):
            self._delimiter = ";"  # a single column, whose commas can only be decimal ones
        sample = list(itertools.islice(self._all_rows(), _SAMPLE_ROWS))
        numbered = [cells for _, cells in sample if any(map(NUMBER_LIKE.fullmatch, cells))]
        if not numbered:
            raise UserError(f"{path}: has no rows of numbers. Give one sample a row.")
        body = numbered[len(numbered) // 3 :]  # surely below any title and header
        self.width = Counter(map(len, body)).most_common(1)[0][0]
        by_column = list(zip(*(cells for cells in body if len(cells) == self.width), strict=True))
        self.is_text = [_is_text(column) for column in by_column]
        self.is_blank = [not any(column) for column in by_column]
        self.header, self._first_line = self._find_header(sample, settings.label_column)
        if self.header:
            self.is_blank = [b and not n for b, n in zip(self.is_blank, self.header, strict=True)]

    def rows(self) -> Iterator[Row]:
        """The rows below the header, padded or cut to its width where that loses nothing."""
        for line, cells in self._all_rows():
            if line >= self._first_line and cells != self.header:
                yield line, cells if any(cells[self.width :]) else self._to_width(cells)

    def decimal_mark(self, columns: list[int]) -> str:
        doubtful = None
        for line, cells in self.rows():
            for cell in (cells[column] for column in columns):
                marks = re.findall("[.,]", cell)
                if not marks or not NUMBER_LIKE.fullmatch(cell):
                    continue
                if not EITHER_MARK.fullmatch(cell):
                    repeats = marks.count(marks[-1]) > 1
                    return ".,".replace(marks[-1], "") if repeats else marks[-1]
                if marks == [","]:
                    doubtful = doubtful or (line, cell)
        if doubtful and self._delimiter != ";":
            raise UserError(
                f"{self.path}: in '{doubtful[1]}' on line {doubtful[0]}, the comma could mark "
                "decimals or thousands. Save the numbers with decimal points and no separators."
            )
        return "," if doubtful else "."

    def _all_rows(self) -> Iterator[Row]:
        with open_text(self.path, self._encoding) as file:
            lines = (line.strip() for line in file) if self._delimiter == " " else file
            reader = csv.reader(lines, delimiter=self._delimiter, skipinitialspace=True)
            for row in reader:
                cells = [cell.strip().strip("\ufeff\u200b\x1a") for cell in row]
                if any(cells):
                    yield reader.line_num, cells

    def _to_width(self, cells: list[str]) -> list[str]:
        return (cells + [""] * (self.width - len(cells)))[: self.width]

    def _find_header(self, sample: list[Row], label_column: str) -> tuple[list[str] | None, int]:
        """The header, if there is one, and the line on which the samples start."""
        label_names = LABELS | (
            {name_key(label_column)} if label_column.strip("0123456789") else set()
        )
        numeric = [at for at in range(self.width) if not (self.is_text[at] or self.is_blank[at])]
        above: list[tuple[bool, int, int, list[str]]] = []
        for line, row in sample:
            cells = self._to_width(row)
            if self._columns and self._columns <= set(map(name_key, cells)):
                return cells, line + 1
            # A class may be called `target` too, but then the name comes again further down.
            others = [self._to_width(other) for _, other in sample if other != row]
            names_labels = any(
                name_key(cell) in label_names and all(other[at] != cell for other in others)
                for at, cell in enumerate(cells)
            )
            # pandas numbers the columns that have no name.
            filled = [cell for cell in cells if cell]
            is_count = line == 1 and filled == list(map(str, range(max(3, len(filled)))))
            numbers = sum(bool(NUMBER_LIKE.fullmatch(cells[at])) for at in numeric)
            is_full = len(filled) >= max(self.is_blank.count(False) - 1, min(2, self.width))
            if 2 * numbers > len(numeric) and not is_count and (above or not names_labels):
                if is_full or any(candidate[0] for candidate in above):
                    break
            elif is_full and not any(row[self.width :]):
                above.append((names_labels, len(filled), -line, cells))
        if not above:
            return None, line
        *_, negated_line, header = max(above)
        return header, 1 - negated_line


def _numbers_in(lines: list[str], delimiter: str) -> float:
    """How well a delimiter splits the lines into numbers."""
    rows = csv.reader(lines[-20:], delimiter=delimiter, skipinitialspace=True)
    return sum(sum(_is_number(cell.strip()) for cell in row) + 0.5 for row in rows if len(row) > 1)


def _is_number(cell: str) -> bool:
    return any(not math.isnan(parse_number(cell, mark)) for mark in ".,")


def _is_text(column: tuple[str, ...]) -> bool:
    filled = [cell for cell in column if cell.lower() not in MISSING]
    return 2 * sum(map(_is_number, filled)) < len(filled)
