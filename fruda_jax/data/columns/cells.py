"""Reads a column of any origin as numbers, or as text."""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from fruda_jax.data.classes import label_text, name_key
from fruda_jax.data.columns.numbers import GAPS, TEXT_GAPS, TRUTHS, parse_cell, parse_number
from fruda_jax.data.columns.table import Column
from fruda_jax.data.columns.units import measurement
from fruda_jax.data.layout.names import listed
from fruda_jax.data.settings import DataSettings

_USUAL_GAPS = sorted({form(gap) for gap in GAPS for form in (str.lower, str.upper, str.title)})
_CELLS_AT_ONCE = 2**16
_BY_NUMPY = re.compile(r"-?\d\.\d{3,}[eE][-+]\d{2,3}")  # savetxt writes 1 as 1.000000e+00


class Texts(NamedTuple):
    values: list[str]
    codes: np.ndarray  # each cell's position in `values`


def texts(column: Column) -> Texts:
    if isinstance(column, np.ndarray) and column.dtype.kind in "biuf":
        distinct, codes = np.unique(column, return_inverse=True)
        values = (
            distinct.tolist() if column.dtype.kind != "f" else [float(str(v)) for v in distinct]
        )
        return Texts([label_text(value) for value in values], codes)
    if _is_arrow(column):
        with suppress(NotImplementedError):  # nested values
            encoded = _plain(column).dictionary_encode(null_encoding="encode")
            codes = encoded.indices.to_numpy()
            return Texts([label_text(value) for value in encoded.dictionary.to_pylist()], codes)
        column = column.to_pylist()
    seen: dict[str, int] = {}
    cells = (cell.strip() if type(cell) is str else label_text(cell) for cell in column)
    codes = np.fromiter((seen.setdefault(cell, len(seen)) for cell in cells), np.intp, len(column))
    return Texts(list(seen), codes)


class Cells:
    """Parses one table's cells, given its decimal mark and its markers for missing values."""

    def __init__(self, mark: str, settings: DataSettings) -> None:
        self.mark = mark
        self.own_gaps = {name_key(gap) for gap in listed(settings.missing)}
        self.gap_numbers = [parse_cell(gap, ".") for gap in self.own_gaps]

    def levels(self, column: Column) -> Texts:
        """The column as text, with "" for every missing value."""
        values, codes = texts(column)
        values = [label_text(float(v)) if _BY_NUMPY.fullmatch(v) else v for v in values]
        return Texts(["" if self._is_gap(value, TEXT_GAPS) else value for value in values], codes)

    def plain_numbers(self, found: Texts) -> Texts:
        """The values with each number rewritten as Python writes it. Other text is unchanged."""
        numbers = (
            math.nan if v.lower() in TRUTHS else parse_cell(v, self.mark) for v in found.values
        )
        values = [
            "" if number in self.gap_numbers else str(number) if math.isfinite(number) else text
            for number, text in zip(numbers, found.values, strict=True)
        ]
        return found._replace(values=values)

    def numbers(self, column: Column) -> tuple[np.ndarray, np.ndarray]:
        """The column as numbers, with NaN for missing values and text, and a mask of the text."""
        values, is_text = self._quickly(column), np.zeros(len(column), bool)
        if values is None:
            cells, codes = texts(column)
            parsed = np.array([parse_cell(cell, self.mark) for cell in cells])
            is_gap = np.array([self._is_gap(cell, GAPS) for cell in cells], bool)
            values, is_text = parsed[codes], (np.isnan(parsed) & ~is_gap)[codes]
        return self._without_gaps(values), is_text

    def parsed(self, columns: Sequence[Column]) -> Iterator[np.ndarray | None]:
        """Yields each column's values as `numbers` gives them, or None if the fast path fails.

        The fast path takes only columns without text. For a short column, a call to Arrow costs
        more than the conversion itself, so many columns are converted at once.
        """
        size = len(columns[0]) if columns else 0
        step = _CELLS_AT_ONCE // max(size, 1)
        if step < 8 or not all(
            hasattr(c, "buffers") and c.type == columns[0].type for c in columns
        ):
            yield from [None] * len(columns)
            return
        import pyarrow as pa

        for start in range(0, len(columns), step):
            together = columns[start : start + step]
            if (values := self._quickly(pa.concat_arrays(together))) is None:
                yield from [None] * len(together)
            else:
                yield from self._without_gaps(values).reshape(len(together), size)

    def measurements(self, column: Column, is_text: np.ndarray) -> tuple[np.ndarray, set[str]]:
        """Parses text cells such as `<0.5` and `144 mg/dL` as numbers.

        Returns a number or NaN for each cell that `is_text` marks, and the units found.
        """
        cells, codes = texts(take(column, np.flatnonzero(is_text)))
        found = [measurement(cell) for cell in cells]
        values = np.array([parse_number(m.number, self.mark) if m else np.nan for m in found])
        return values[codes], {m.unit for m in found if m and m.unit}

    def _without_gaps(self, values: np.ndarray) -> np.ndarray:
        is_gap = np.isin(values, self.gap_numbers) if self.gap_numbers else None
        return values if is_gap is None else np.where(is_gap, np.nan, values)

    def _is_gap(self, cell: str, gaps: frozenset[str]) -> bool:
        return cell.lower() in gaps or bool(self.own_gaps and name_key(cell) in self.own_gaps)

    def _quickly(self, column: Column) -> np.ndarray | None:
        """Parses a whole column at once, or returns None.

        Every cell must be a plain number or a usual marker for a missing value.
        """
        if isinstance(column, np.ndarray) and column.dtype.kind in "biuf":
            return column.astype(float)
        with suppress(ValueError, TypeError, NotImplementedError):
            if _is_arrow(column):
                return self._from_arrow(_plain(column))
            text = "\n".join(column)
            if "_" not in text and (self.mark == "." or "." not in text):
                return np.array(text.replace(self.mark, ".").split("\n"), float).reshape(
                    len(column)
                )
        return None

    def _from_arrow(self, column: Column) -> np.ndarray:
        import pyarrow as pa
        from pyarrow import compute

        if "string" in str(column.type):
            column = column.cast(pa.large_string()) if "view" in str(column.type) else column
            if self.mark == ",":  # a point is then no decimal mark, and must not pass for one
                column = compute.replace_substring(column, ".", "x")
                column = compute.replace_substring(column, ",", ".")
            with suppress(ValueError):
                column[:16].cast(pa.float64())  # a cast that fails on many cells is slow
                return column.cast(pa.float64()).to_numpy(zero_copy_only=False)
            column = compute.utf8_trim_whitespace(column)
            column = compute.if_else(compute.is_in(column, pa.array(_USUAL_GAPS)), None, column)
            column[:16].cast(pa.float64())
        return column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)


def take(column: Column, rows: np.ndarray) -> Column:
    return [column[row] for row in rows] if isinstance(column, list | tuple) else column.take(rows)


def _is_arrow(column: Column) -> bool:
    return hasattr(column, "to_pylist")


def _plain(column: Column) -> Column:
    return column.dictionary_decode() if hasattr(column, "dictionary_decode") else column
