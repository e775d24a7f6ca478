"""Lists of files with or without labels: `path label` lines, or a table with a path column."""

import csv
import itertools
import os
import re
import unicodedata
from collections.abc import Callable, Sequence
from functools import cache, partial
from pathlib import Path

from fruda_jax.data.classes import listing, name_key
from fruda_jax.data.formats import suffixes
from fruda_jax.data.formats.text import FENCE, open_text
from fruda_jax.data.layout.names import ROW_IDS, SPLITS, Entry, label_position, split_in
from fruda_jax.data.problems import Problems, note, reading
from fruda_jax.data.settings import DataSettings
from fruda_jax.runtime.errors import UserError

LIST_SUFFIXES = frozenset((".txt", ".lst", ".list", ".csv", ".tsv"))

Splitter = Callable[[str], list[str]]


class UnlocatedError(UserError):
    """None of the files that a list names is where it says."""


@cache
def _suffix() -> str:
    return f"(?:{'|'.join(map(re.escape, suffixes('image', 'sound')))})"


def is_list(path: Path, beside_media: bool) -> bool:
    """Whether most of a text file's first lines name an image or a sound file."""
    if path.suffix.lower() not in LIST_SUFFIXES or path.stem.lower() == "readme":
        return False
    head = _head(path)
    lines = [line for line in head.splitlines() if re.search(r"[A-Za-z0-9]", line)]
    mentions = sum(bool(re.search(rf"{_suffix()}\b", line, re.IGNORECASE)) for line in lines)
    numbers = len(re.findall(r"[,;\t] ?-?\d", head))
    # A table of features that names each row's file.
    if not beside_media and numbers > 2 * len(lines):
        return False
    return 2 * mentions >= len(lines) > 0


def has_measurements(path: Path) -> bool:
    """Whether most of a file's first lines have a decimal fraction, as tables of features do."""
    lines = _head(path).splitlines()
    cell = r"(?:^|[,;\t]) ?-?\d*\.\d+ ?(?:[,;\t]|$)"
    return 2 * sum(bool(re.search(cell, line)) for line in lines) > len(lines)


def _head(path: Path) -> str:
    with reading(path, "text"), path.open("rb") as file:
        return file.read(16384).replace(b"\0", b"").decode("latin-1")


def read_list(
    path: Path, bases: Sequence[Path], settings: DataSettings, cure: str = ""
) -> list[Entry]:
    """The entries that a list file names, with their labels and splits.

    Its paths are relative to one of `bases`. `cure` tells the user what to do if no file is there.
    """
    with reading(path, "a list"), open_text(path, settings.encoding) as file:
        numbered = [(number, line.rstrip("\n")) for number, line in enumerate(file, 1)]
        lines = [(n, line) for n, line in numbered if line.strip(' \t,;|"\x1a\xa0')]
        lines = [(n, line) for n, line in lines if not FENCE.fullmatch(line)]
        split_line, base = _dialect(path, [line for _, line in lines], bases, cure)
        rows = [(number, [cell.strip() for cell in split_line(line)]) for number, line in lines]
    first = next(index for index, (_, row) in enumerate(rows) if _path_position(row) is not None)
    column = _path_position(rows[first][1]) or 0
    width = max(len(row) for _, row in rows[first:])
    above = [row for _, row in rows[:first] if len(row) == width and row[column]]
    header = above[-1] if above else None
    label = _label_column(header, [row for _, row in rows[first:]], column, settings, path)
    keys = [name_key(name) for name in header or ()]
    entries, problems, split = [], Problems(), split_in(path.stem)
    for number, row in rows[first:]:
        cells = row + [""] * (width - len(row))
        if cells == header or (cells[0].startswith("#") and not _locate(base, cells[column])):
            continue
        if not (found := _locate(base, cells[column])):
            problems.add(
                f"{path}: line {number} names '{cells[column]}', which is not a file in {base}. "
                "Mend or remove the line."
            )
            continue
        own_split = SPLITS.get(name_key(cells[keys.index("split")])) if "split" in keys else None
        entries.append(Entry(found, "" if label is None else cells[label], own_split or split))
    problems.stop_if_any()
    return entries


def _dialect(
    path: Path, lines: list[str], bases: Sequence[Path], cure: str
) -> tuple[Splitter, Path]:
    """The way to split a line, and the base folder, under which most of the listed files exist.

    Names may hold spaces and commas, so the text alone does not settle it.
    """
    lines = lines[:20] + lines[20 :: len(lines) // 30 + 1]
    splitters: list[Splitter] = [_path_first, _label_first]
    splitters += [partial(_delimited, delimiter) for delimiter in "\t,;|"]

    def score(choice: tuple[Splitter, Path]) -> tuple[int, int]:
        split_line, base = choice
        rows = [[cell.strip() for cell in split_line(line)] for line in lines]
        named = [(row, at) for row in rows if (at := _path_position(row)) is not None]
        found = [row for row, at in named if _locate(base, row[at])]
        return len(found), sum(map(len, found))

    best = max(itertools.product(splitters, filter(Path.is_dir, bases)), key=score)
    if not score(best)[0]:
        example = lines[min(2, len(lines) - 1)] if lines else ""
        raise UnlocatedError(
            f"{path}: the files that it lists, as in '{example[:200]}', are not in {bases[0]}. "
            + (cure or "Write the paths relative to the list's folder.")
        )
    return best


def _path_first(line: str) -> list[str]:
    match = re.fullmatch(rf'(.+{_suffix()}"?)\s+(.*)', line.strip(), re.IGNORECASE)
    return [cell.strip('"') for cell in (match.groups() if match else [line.strip()])]


def _label_first(line: str) -> list[str]:
    return [cell.strip('"') for cell in line.strip().split(maxsplit=1)]


def _delimited(delimiter: str, line: str) -> list[str]:
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))


def _path_position(row: list[str]) -> int | None:
    ends = (os.path.splitext(cell)[1].lower() for cell in row)
    return next((at for at, end in enumerate(ends) if re.fullmatch(_suffix(), end)), None)


def _label_column(
    header: list[str] | None, rows: list[list[str]], column: int, settings: DataSettings, path: Path
) -> int | None:
    others = sorted({at for row in rows for at, cell in enumerate(row) if cell} - {column})
    if header:
        if (named := label_position(header, settings.label_column, path)) is not None:
            return named
        others = [at for at in others if name_key(header[at]) not in {*ROW_IDS, "split"}]
    if len(others) > 1 and not header:
        raise UserError(
            f"{path}: has several columns and no header. Add a header, and name the column of "
            "labels `label`."
        )
    if header and len(others) > 1:
        note(
            f"{path}: any of {listing([header[at] for at in others])} could be the labels, and "
            "only one label per sample is learnt. Choose a column with data.label_column."
        )
    return others[0] if len(others) == 1 else None


def _locate(base: Path, name: str) -> Path | None:
    """The listed file under `base`, or None. Allows Windows' slashes and NFC or NFD accents."""
    slashed = name.replace("\\", "/")
    for spelling in (name, *(unicodedata.normalize(form, slashed) for form in ("NFC", "NFD"))):
        if os.path.isfile(file := base / spelling):
            return file
    return None
