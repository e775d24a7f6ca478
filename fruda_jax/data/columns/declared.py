"""Finds a table's rows by a codebook's headings. No row decides how another is read."""

import csv
import itertools
from collections.abc import Callable, Iterable, Iterator

from fruda_jax.data.classes import listing
from fruda_jax.data.columns.matching import matched_headings
from fruda_jax.data.columns.numbers import is_number
from fruda_jax.data.columns.table import Batch, Declared, Table, rows_a_batch
from fruda_jax.data.layout.names import finder
from fruda_jax.data.problems import note
from fruda_jax.runtime.errors import UserError

DELIMITERS = ",;\t| "
# The most lines searched for a header, and the most lines of one row whose cells hold line breaks.
MOST_ABOVE, MOST_JOINED = 20, 50
Cells = list[str]


def table_of_lines(where: str, lines: Callable[[], Iterable[str]], declared: Declared) -> Table:
    """Opens lines of delimited text as a table, by a codebook's headings.

    The header decides the delimiter. Without a header, it is decided for each line separately.
    """

    def filled() -> Iterator[str]:
        return (line for line in lines() if line.strip(f"{DELIMITERS}\r\n\x1a\ufeff"))

    def ways(line: str) -> dict[str, Cells]:
        return {each: _split([line], each) or _unquoted(line, each) for each in DELIMITERS}

    for skipped, line in enumerate(itertools.islice(filled(), MOST_ABOVE), 1):
        found = ways(line.removeprefix("# "))
        delimiter = max(found, key=lambda each: _named(found[each], declared))
        if _is_header(found[delimiter], declared):
            names = _trimmed(found[delimiter])

            def rows(
                start: int = skipped, by: str = delimiter, own: Cells = names
            ) -> Iterator[Cells]:
                return _records(itertools.islice(filled(), start, None), by, len(own))

            return _table(where, names, rows, "," if delimiter == ";" else ".")
        if any(_by_position(cells, declared) for cells in found.values()):
            break

    def each_alone() -> Iterator[Cells]:
        for line in filled():
            if not line.startswith("#"):
                fits = (_by_position(cells, declared) for cells in ways(line).values())
                yield next(filter(None, fits), [])

    return _table(where, list(declared), each_alone, ".")


def table_of_rows(where: str, rows: Callable[[], Iterable[Cells]], declared: Declared) -> Table:
    """Opens a workbook's rows, which all have one length, as a table by a codebook's headings."""
    for skipped, cells in enumerate(itertools.islice(rows(), MOST_ABOVE), 1):
        if _is_header(cells, declared):
            below = lambda start=skipped: itertools.islice(rows(), start, None)  # noqa: E731
            return _table(where, cells, below, ".")
        if 2 * sum(map(bool, cells)) > len(declared):
            break
    width = len(declared)
    return _table(where, list(declared), lambda: ([*r, *[""] * width][:width] for r in rows()), ".")


def _table(where: str, names: Cells, rows: Callable[[], Iterable[Cells]], mark: str) -> Table:
    width, own = len(names), [name for name in names if name]

    def whole() -> Iterator[Cells]:
        """Yields every row, a malformed one as empty, so that later rows keep their numbers."""
        broken, number = [], 0
        for number, cells in enumerate((cells for cells in rows() if _trimmed(cells) != header), 1):
            if _fits(cells, width):
                yield cells[:width]
            else:
                broken.append(str(number))
                yield [""] * width
        if len(broken) == number > 0:
            raise UserError(
                f"{where}: no row has a cell for each of the columns {listing(own)}. Give the file "
                "a header with the codebook's field names, and each row one cell per heading."
            )
        if broken:
            note(
                f"{where}: each row needs {width} cells, to match the header or, without a header, "
                f"the codebook. These rows do not match, and are read as empty: {listing(broken)}."
            )

    def batches() -> Iterator[Batch]:
        found = whole()
        while batch := list(itertools.islice(found, rows_a_batch(4 * width))):
            yield list(zip(*batch, strict=True))

    header = _trimmed(names)
    return Table(where, names, width, batches, mark)


def _named(cells: Cells, declared: Declared) -> int:
    """How many of the declared headings are among these cells."""
    find, wanted = finder(cells), [name for name in declared if name]
    missing = [name for name in wanted if find(name) is None]
    return len(wanted) - len(missing) + len(matched_headings(missing, cells))


def _is_header(cells: Cells, declared: Declared) -> bool:
    """Whether the cells name most of the declared features. The label may be absent.

    If the headings are all numbers, all must be present, since a data row may match some by chance.
    """
    features = [name for at, name in enumerate(declared) if name and at != declared.label]
    least = len(features) if all(map(is_number, features)) else len(features) // 2 + 1
    return _named(cells, declared) >= least


def _by_position(cells: Cells, declared: Declared) -> Cells:
    """The cells in the codebook's column order, or [] if their count does not match.

    The label's cell may be absent, and is then filled with "".
    """
    if len(cells) == len(declared) - 1:
        return [*cells[: declared.label], "", *cells[declared.label :]]
    return cells if len(cells) == len(declared) else []


def _records(lines: Iterator[str], delimiter: str, width: int) -> Iterator[Cells]:
    """Splits lines into rows of cells.

    A quoted cell may span several lines, but never swallows a line that is a whole row by itself.
    """
    ahead: list[str] = []
    while ahead or (ahead := list(itertools.islice(lines, 1))):
        used, cells = 1, _split(ahead[:1], delimiter)
        if cells is None:
            ahead += itertools.islice(lines, max(0, MOST_JOINED - len(ahead)))
            used, cells = _joined(ahead, delimiter, width)
        if _fits(cells, width) or not ahead[0].startswith("#"):
            yield cells
        del ahead[:used]


def _joined(lines: list[str], delimiter: str, width: int) -> tuple[int, Cells]:
    """Joins a row whose first line leaves a quotation open. Returns its line count and cells."""
    for used in range(2, len(lines) + 1):
        if _fits(_split(lines[used - 1 : used], delimiter) or [], width):
            break
        if (cells := _split(lines[:used], delimiter)) and _fits(cells, width):
            return used, cells
    return 1, _unquoted(lines[0], delimiter)


def _split(lines: list[str], delimiter: str) -> Cells | None:
    """Splits the lines of one row into cells. Returns None if a quotation does not close."""
    if '"' not in lines[0]:
        return _unquoted(lines[0], delimiter)
    lines = [line.strip() for line in lines] if delimiter == " " else lines
    try:
        (cells,) = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    except (csv.Error, ValueError):
        return None
    return [cell.strip() for cell in cells]


def _unquoted(line: str, delimiter: str) -> Cells:
    return [
        cell.strip(' \t\r\n"\ufeff\u200b\x1a\0')
        for cell in line.split(delimiter.strip(" ") or None)
    ]


def _fits(cells: Cells, width: int) -> bool:
    return len(cells) >= width and not any(cells[width:])


def _trimmed(cells: Cells) -> Cells:
    return cells[: max((at + 1 for at, cell in enumerate(cells) if cell), default=0)]
