"""Excel and OpenDocument workbooks. One sheet is read, with the values that were last saved."""

import re
import zipfile
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import IO, Any
from xml.parsers import expat

from fruda_jax.data.classes import label_text, listing, name_key
from fruda_jax.data.columns.declared import table_of_rows
from fruda_jax.data.columns.grid import Grid, Row
from fruda_jax.data.columns.table import Declared, Table
from fruda_jax.data.formats import Format
from fruda_jax.data.formats.archives import check_unpacked_size
from fruda_jax.data.problems import note
from fruda_jax.data.settings import DataSettings
from fruda_jax.runtime.errors import UserError

MAX_CELLS = 50_000_000
MAX_UNPACKED_BYTES = 10**9  # a sheet is held in memory
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]+)(\d+)"[^>/]*>')


def _open(path: Path, settings: DataSettings, known: Sequence[str]) -> Table:
    from python_calamine import CalamineWorkbook

    _check_size(path)
    with path.open("rb") as file:
        sheet = _chosen(CalamineWorkbook.from_filelike(file), path, settings.sheet, known)

    def rows(spell: Callable[[float], str]) -> Iterator[Row]:
        for line, row in enumerate(sheet.iter_rows() if sheet.height else (), 1):
            if any(cells := [spell(v) if type(v) is float else label_text(v) for v in row]):
                yield line, cells

    if isinstance(known, Declared):
        return table_of_rows(str(path), lambda: (cells for _, cells in rows(label_text)), known)
    # Only numbers that were typed as text can tell the decimal mark.
    mark = Grid(str(path), partial(rows, lambda _: "0"), settings, known).decimal_mark()
    spelled = partial(rows, lambda number: label_text(number).replace(".", mark))
    return Grid(str(path), spelled, settings, known).table(mark)


def _chosen(book: Any, path: Path, wanted: str, known: Sequence[str]) -> Any:
    if wanted:
        for name in book.sheet_names:
            if name_key(name) == name_key(wanted):
                return book.get_sheet_by_name(name)
        raise UserError(
            f"{path}: has no sheet '{wanted}'. Set data.sheet to one of: "
            f"{listing(book.sheet_names)}."
        )
    sizes = {}
    for about in book.sheets_metadata:
        sheet = book.get_sheet_by_name(about.name)
        if sheet.height:
            sizes[about.name] = (str(about.visible).endswith("Visible"), sheet.height * sheet.width)
    if len(sizes) < 2 and sizes.keys() <= {sheet.name}:
        return sheet
    fullest = max(sizes, key=sizes.__getitem__)
    if others := [name for name in sizes if name != fullest]:
        note(
            f"{path}: the sheet '{fullest}' is read, and not {listing(others)}. To read another "
            "sheet, set data.sheet."
        )
    return book.get_sheet_by_name(fullest)


def _check_size(path: Path) -> None:
    if not zipfile.is_zipfile(path):  # .xls is not compressed, and has at most 17 million cells
        return
    with zipfile.ZipFile(path) as zipped:
        total = sum(info.file_size for info in zipped.infolist())
        check_unpacked_size(path, total, most=MAX_UNPACKED_BYTES)
        for name in zipped.namelist():
            with zipped.open(name) as member:
                count = _cells_repeated if name == "content.xml" else _cells_spanned
                if name.endswith(".xml") and count(member) > MAX_CELLS:
                    raise UserError(
                        f"{path}: a sheet spans more than {MAX_CELLS:,} cells. Delete stray "
                        "cells far from the table, or save it as CSV or Parquet."
                    )


def _cells_spanned(sheet: IO[bytes]) -> int:
    """The number of cells in the rectangle that an Excel sheet's filled cells span.

    Reading takes memory for the whole rectangle, however few of its cells are filled.
    """
    height, width, tail = 0, 0, b""
    while (block := sheet.read(1 << 22)) and height * width <= MAX_CELLS:
        if found := _FILLED_CELL.findall(tail + block):
            letters, numbers = map(set, zip(*found, strict=True))
            last = max(letters, key=lambda name: (len(name), name))
            width = max(width, sum((c - 64) * 26**at for at, c in enumerate(reversed(last))))
            height = max(height, *map(int, numbers))
        tail = block[-200:]
    return height * width


def _cells_repeated(content: IO[bytes]) -> int:
    """The number of cells that an OpenDocument workbook's sheets span.

    In this format, one cell or row may stand for any number of repeats.
    """
    total = row = column = height = width = 0

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal total, row, column, height, width
        if tag == "table:table":
            total, row, height, width = total + height * width, 0, 0, 0
        elif tag == "table:table-row":
            row, column = row + int(attributes.get("table:number-rows-repeated", 1)), 0
        elif tag.endswith("table-cell"):
            column += int(attributes.get("table:number-columns-repeated", 1))
            if "office:value-type" in attributes:
                height, width = row, max(width, column)

    parser = expat.ParserCreate()
    parser.StartElementHandler = start
    parser.ParseFile(content)
    return total + height * width


FORMAT = Format("table", (".xlsx", ".xlsm", ".xls", ".ods"), _open)
