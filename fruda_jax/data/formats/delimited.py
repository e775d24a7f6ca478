"""Tables saved as text, with commas, semicolons, tabs, bars or spaces between the cells."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from fruda_jax.data.classes import name_key
from fruda_jax.data.columns.declared import table_of_lines
from fruda_jax.data.columns.grid import SAMPLE_CELLS, SAMPLE_ROWS, Grid, Row, sampled
from fruda_jax.data.columns.numbers import is_number
from fruda_jax.data.columns.table import Batch, Declared, Table
from fruda_jax.data.formats import COMPRESSIONS, Format
from fruda_jax.data.formats.text import FENCE, decompressed, lines_alone, open_text
from fruda_jax.data.settings import DataSettings
from fruda_jax.runtime.errors import UserError

LARGE_BYTES = 4_000_000  # the file size from which pyarrow repays the time that its import takes
_BLOCK_BYTES, _BLOCK_BYTES_A_COLUMN = 2_000_000, 8000
_NO_DELIMITER = "\x1f"
_INVISIBLE = "\ufeff\u200b\x1a\0"
_UNTIDY = re.compile(r"[^!-~]")


def _open(path: Path, settings: DataSettings, known: Sequence[str]) -> Table:
    csv.field_size_limit(max(csv.field_size_limit(), 1 << 24))
    plain = decompressed(path, settings)
    if isinstance(known, Declared):
        return table_of_lines(str(path), lambda: lines_alone(plain, settings.encoding, path), known)
    with open_text(plain, settings.encoding, path) as file:
        encoding = file.encoding
        head = sampled((line for line in file if line.strip()), _cells_of_line)
    delimiter = _delimiter(head, known)
    # Tab-separated prose is often written with no regard for its quotation marks.
    has_quotes = delimiter not in ("\t", _NO_DELIMITER) or _is_well_quoted(head, delimiter)

    def rows() -> Iterator[Row]:
        with plain.open(encoding=encoding) as file:
            yield from _rows(file, delimiter, has_quotes, path)

    grid = Grid(str(path), rows, settings, known, is_aligned=delimiter == " ")
    table = grid.table(grid.decimal_mark(if_doubtful="," if delimiter == ";" else ""))
    # pyarrow knows neither runs of spaces nor a space before a quotation mark.
    if (
        plain.stat().st_size < LARGE_BYTES
        or delimiter == " "
        or re.search(r'[,;|\t] +"', "".join(head))
    ):
        return table

    def batches() -> Iterator[Batch]:
        import pyarrow as pa
        from pyarrow import csv as arrow_csv

        names, done = [str(at) for at in range(grid.stored_width)], 0
        reading = arrow_csv.ReadOptions(
            use_threads=False,
            block_size=max(_BLOCK_BYTES, _BLOCK_BYTES_A_COLUMN * len(names)),
            skip_rows=grid.first_line - 1,
            column_names=names,
            encoding=encoding.removesuffix("-sig"),
        )
        parsing = arrow_csv.ParseOptions(
            delimiter=delimiter, quote_char=has_quotes and '"', newlines_in_values=True
        )
        converting = arrow_csv.ConvertOptions(
            column_types=dict.fromkeys(names, pa.string()),
            null_values=[""],
            strings_can_be_null=True,
        )
        try:
            with arrow_csv.open_csv(
                pa.input_stream(plain, None), reading, parsing, converting
            ) as it:
                for batch in it:
                    if not grid.is_regular(batch.columns):
                        break
                    yield batch.columns[grid.start : grid.start + table.width]
                    done += batch.num_rows
                else:
                    return
        except pa.ArrowInvalid:
            pass
        yield from grid.batches(skip=done)  # slower, but it mends or names whatever is odd

    return replace(table, batches=batches)


def _cells_of_line(line: str) -> int:
    """A rough count of a line's cells, for use before the delimiter is known."""
    return len(line) // 6


def _rows(file: Iterable[str], delimiter: str, has_quotes: bool, path: Path) -> Iterator[Row]:
    record: list[str] = []

    def lines() -> Iterator[str]:
        for line in file:
            record.append(line)
            yield " ".join(line.split()) if delimiter == " " else line

    reader = _reader(lines(), delimiter, has_quotes)
    for row in reader:
        line = reader.line_num - len(record) + 1
        if len(record) > 1 and not _is_well_quoted([*record], delimiter, is_whole=True):
            raise UserError(
                f"{path}: the quotation mark on line {line} is never closed. Close or remove it."
            )
        is_tidy = len(record) == 1 and not _UNTIDY.search(record[0].rstrip("\n"))
        record.clear()
        cells = row if is_tidy else [cell.strip().strip(_INVISIBLE) for cell in row]
        if any(cells) and not (len(cells) == 1 and FENCE.fullmatch(cells[0])):
            yield line, cells


def _reader(lines: Iterable[str], delimiter: str, has_quotes: bool) -> Any:
    quote = '"' if has_quotes else None
    return csv.reader(lines, delimiter=delimiter, quotechar=quote, skipinitialspace=True)


def _is_well_quoted(lines: list[str], delimiter: str, is_whole: bool = False) -> bool:
    try:
        list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error as error:
        is_cut = len(lines) == SAMPLE_ROWS or sum(map(_cells_of_line, lines)) > SAMPLE_CELLS
        return not is_whole and is_cut and "end of data" in str(error)
    return True


def _delimiter(head: list[str], known: Sequence[str]) -> str:
    if head and (declared := re.fullmatch(r'"?sep=(.)"?\s*', head[0])):
        return declared[1]
    if {name_key(line.strip().strip('"')) for line in head[:5]} & set(map(name_key, known)):
        return _NO_DELIMITER
    fits = {delimiter: _fit(head, delimiter) for delimiter in "\t;|, "}
    best = max(fits, key=fits.__getitem__)
    return best if fits[best][1] else _NO_DELIMITER


def _fit(head: list[str], delimiter: str) -> tuple[bool, float]:
    """How well a delimiter fits a file's first lines.

    Returns whether a header splits as the rows do, and a score of how evenly the rows split into
    numbers.
    """
    if not any(delimiter in line for line in head):
        return False, 0
    lines = [line.strip() for line in head] if delimiter == " " else head
    rows = list(_reader(lines, delimiter, delimiter != "\t" or _is_well_quoted(head, delimiter)))
    body = rows[len(rows) // 3 :][-20:]
    width, count = Counter(map(len, body)).most_common(1)[0] if body else (1, 0)
    if width < 2:
        return False, 0
    share = count / len(body)
    numbers = sum(is_number(c.strip()) for row in body if len(row) == width for c in row[:200])
    heads = any(len(row) == width and not re.search(r"\d", "".join(row)) for row in rows[:10])
    return heads and share > 0.7, share**4 * (numbers / count + 0.5)


_PLAIN = (".csv", ".tsv", ".tab", ".data", ".dat", ".txt")
FORMAT = Format("table", tuple(p + packed for p in _PLAIN for packed in ("", *COMPRESSIONS)), _open)
