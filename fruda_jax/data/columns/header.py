"""Tells a table's header from a title above it and from the samples below."""

import itertools
import math
import re
from collections.abc import Sequence

from fruda_jax.data.classes import name_key
from fruda_jax.data.columns.numbers import GAPS, PLAIN_NUMBER, is_number, parse_cell
from fruda_jax.data.layout.names import LABELS

Cells = list[str]
# The most cells examined in a row. So many nearly always show that it is a data row.
_MOST_LOOKED_AT = 200
_MANY_BANDS = 12  # so many numbers are not in sorted order by chance in a data row
_ALL_PLAIN = re.compile(rf"{PLAIN_NUMBER.pattern}(?:\n{PLAIN_NUMBER.pattern})*")
_SLIP = re.compile(r"^\W*\d|\d[.,]\d|[a-z] \d")


def numeric_columns(body: list[Cells]) -> list[int]:
    def is_numeric(column: Sequence[str]) -> bool:
        if _ALL_PLAIN.fullmatch("\n".join(column)):
            return True
        filled = [cell for cell in column if cell.lower() not in GAPS][-15:]
        return 2 * sum(map(is_number, filled)) >= len(filled) > 0

    return [at for at, column in enumerate(zip(*body, strict=True)) if is_numeric(column)]


def find_header(
    rows: list[Cells],
    body: list[Cells],
    numeric: list[int],
    known: Sequence[str],
    label_column: str,
) -> tuple[int, Cells | None]:
    """The header's position and names; or the first sample's position, and None."""
    wanted = set(map(name_key, known))
    label_names = LABELS | ({name_key(label_column)} if label_column.strip("0123456789") else set())
    least = sum(map(any, zip(*body, strict=True))) - 1  # names that a header must have
    least = max(least - least // 4, min(2, least + 1))
    candidates: list[tuple[bool, int, int]] = []
    first = 0
    for at, row in enumerate(rows):
        cells = _names(row, body)
        keys = [*map(name_key, cells)]
        found = wanted & set(keys)
        if 2 * len(found) > len(wanted) and (found == wanted or not all(map(is_number, found))):
            return at, cells
        filled = [cell for cell in cells if cell]
        # A class may be called `target` too, but then the name comes again further down.
        recurs = [
            cell != "" and _recurs(cell, to, row, rows) for to, cell in enumerate(cells[:300])
        ]
        names_labels = any(
            keys[to] in label_names and not _recurs(cell, to, row, rows)
            for to, cell in enumerate(cells)
        )
        numbers = [cells[to] for to in numeric if to < len(cells) and cells[to].lower() not in GAPS]
        is_count = at == 0 and filled == list(map(str, range(max(3, len(filled)))))  # by pandas
        if numeric:
            is_named = _has_words(numbers) or _is_spectrum(numbers, cells, recurs, body)
            is_named = is_count or (is_named and not _has_measurements(cells, body, numeric))
        else:
            is_named = not any(recurs) and not candidates and not any(map(_is_sentence, cells))
        is_full = len(filled) >= least and (len(filled) < len(body[0]) + 2 or len(body) < 3)
        if is_named or (names_labels and not candidates):
            if is_full:
                candidates.append((names_labels, min(len(filled), len(body[0])), -at))
        elif is_full or candidates or (numbers and len(row) == len(body[0])):
            first = at
            break
    if not candidates:
        return first, None
    at = -max(candidates)[2]
    return at, _names(rows[at], body)


def are_units(row: Cells, below: list[Cells], numeric: list[int]) -> bool:
    """Whether the row under a header has words where numbers belong, and nothing of a sample."""
    over_numbers = [row[at] for at in numeric if at < len(row)]
    if sum(map(bool, over_numbers)) < 2 or any(map(is_number, row)):
        return False
    words = [(at, cell) for at, cell in enumerate(row) if cell.lower() not in GAPS]
    return not any(_recurs(cell, at, row, below) for at, cell in words)


def _names(row: Cells, body: list[Cells]) -> Cells:
    cells = row[1:] if row[0] == "#" and len(row) > len(body[0]) else row
    if cells[0].startswith("# "):  # as NumPy writes a header
        cells = [cells[0][2:], *cells[1:]]
    # R gives no name, not even an empty one, to the column of row names.
    is_one_short = len(cells) == len(body[0]) - 1 and any(other[-1] for other in body)
    if is_one_short and len({other[0] for other in body}) == len(body):
        return ["", *cells]
    return cells


def _recurs(cell: str, position: int, row: Cells, rows: list[Cells]) -> bool:
    """Whether a cell of `row` recurs in its column, which suggests data and not a heading.

    Copies of the whole row do not count, since joined files repeat their header, unless they come
    every few rows.
    """
    if rows.count(row) > max(2, len(rows) // 8):
        return True
    return any(other[position : position + 1] == [cell] and other != row for other in rows)


def _has_words(over_numbers: Cells) -> bool:
    """Whether the cells above the numeric columns hold words, as headings do.

    An odd `about 5` or `<0.5` among numbers is a slip in a data row, and not a heading.
    """
    words = [cell for cell in over_numbers if not is_number(cell)]
    is_slip = 2 * len(words) < len(over_numbers) and all(map(_SLIP.search, words))
    return bool(words) and not is_slip


def _has_measurements(cells: Cells, body: list[Cells], numeric: list[int]) -> bool:
    """Whether at least half of a row's numbers are like those below them, as in a data row."""

    def value(cell: str) -> float:
        return parse_cell(cell.replace(",", "."), ".")

    own = [at for at in numeric if at < len(cells) and is_number(cells[at])][:_MOST_LOOKED_AT]
    values, alike = [value(cells[at]) for at in own], 0
    steps = {round(second - first, 6) for first, second in itertools.pairwise(values)}
    is_ordered = len({step > 0 for step in steps}) == 1 and 0 not in steps
    if is_ordered and (steps == {1} or len(steps) == 1 < len(own) - 1 or len(own) >= _MANY_BANDS):
        return False  # headings such as question numbers, years and wavelengths
    for at, number in zip(own, values, strict=True):
        below = [found for row in body if math.isfinite(found := value(row[at]))] or [math.nan]
        room = max(max(below) - min(below), 1)
        alike += min(below) - room <= number <= max(below) + room
    return 2 * alike >= len(own) > 0


def _is_sentence(cell: str) -> bool:
    return len(cell.split()) > 5


def _is_spectrum(numbers: Cells, cells: Cells, recurs: list[bool], body: list[Cells]) -> bool:
    """Whether the names are wavelengths or years: in order, as the rows below them are not."""

    def is_ordered(row: Cells) -> bool:
        values = [parse_cell(cell.replace(",", "."), ".") for cell in row if is_number(cell)]
        return len(set(values)) == len(values) and sorted(values) in (values, values[::-1])

    has_new_word = any(
        c.lower() not in GAPS and not is_number(c) and not _SLIP.search(c) and not r
        for c, r in zip(cells, recurs, strict=False)
    )
    is_telling = len(numbers) >= (3 if has_new_word else _MANY_BANDS) and len(body) >= 10
    return (
        is_telling
        and is_ordered(numbers[:_MOST_LOOKED_AT])
        and is_ordered(numbers)
        and not any(map(is_ordered, body))
    )
