"""Tables that describe files: metadata.jsonl, or a CSV of ids that have no suffix."""

import logging
import os
from collections.abc import Sequence
from pathlib import Path

from fruda_jax.data.classes import listing, name_key
from fruda_jax.data.columns.cells import Cells, texts
from fruda_jax.data.columns.table import open_table
from fruda_jax.data.layout.names import (
    ROW_IDS,
    SPLITS,
    Entry,
    label_position,
    position,
    split_in,
    words,
)
from fruda_jax.data.problems import Problems
from fruda_jax.data.settings import DataSettings
from fruda_jax.runtime.errors import UserError

_NAMES = {"metadata", "labels", "annotations"}


def is_manifest_name(path: Path) -> bool:
    return bool({*words(path.stem)} & _NAMES)


def read_manifest(
    path: Path, files: Sequence[Path], site: str, settings: DataSettings
) -> list[Entry]:
    """The entries that a manifest gives. Empty unless one of its columns names these files."""
    try:
        table = open_table(path, settings)
        batches = list(table.batches())
    except UserError:
        if name_key(path.stem) in _NAMES:
            raise
        return []
    columns = [
        [values[code] for values, codes in (texts(b[at]) for b in batches) for code in codes]
        for at in range(table.width)
    ]
    known = _by_name(files, path.parent)
    found = [[known.get(_key(cell)) for cell in column] for column in columns]
    keys = [name_key(name) for name in table.headings]
    # Where two columns fit, one is a row counter: the other has the telling name.
    at = max(
        range(table.width),
        key=lambda at: (len({*found[at]} - {None}), keys[at] not in ROW_IDS, keys[at] == "id"),
    )
    # Any small table may have a column of numbers that some files are named after.
    is_sure = bool({*words(path.stem)} & {*SPLITS, *_NAMES}) or not all(
        map(str.isdecimal, columns[at])
    )
    if 2 * len({*found[at]} - {None}) <= min(len(files), len(found[at]) if is_sure else len(files)):
        return []
    names = ["" if own == at else name for own, name in enumerate(table.headings)]
    split, of_site = position(names, "split"), position(names, settings.domain_column)
    others = [
        o for o, n in enumerate(names) if name_key(n) not in ROW_IDS and o not in (split, of_site)
    ]
    label = label_position(names, settings.label_column, path)
    if label is None and len(others) == 1:
        label = others[0]
    elif label is None and others:
        logging.getLogger("fruda_jax").warning(
            "%s: any of %s could be the labels. Choose one with data.label_column.",
            path,
            listing([names[other] for other in others]),
        )
    labels, codes = Cells(".", settings).levels(columns[at if label is None else label])
    usual = SPLITS.get(path.parent.name.lower()) or split_in(path.stem)
    entries, problems = [], Problems()
    for row, file in enumerate(found[at]):
        if of_site is not None and name_key(columns[of_site][row]) != name_key(site):
            continue
        if file is None:
            problems.add(
                f"{path}: row {row + 1} names '{columns[at][row]}', which matches no file of "
                f"domain '{site}', or matches more than one. Mend or remove the row."
            )
            continue
        own = usual if split is None else SPLITS.get(name_key(columns[split][row]), usual)
        entries.append(Entry(file, "" if label is None else labels[codes[row]], own))
    problems.stop_if_any()
    return entries


def _key(name: str) -> str:
    return name_key(name.replace("\\", "/").removeprefix("./"))


def _by_name(files: Sequence[Path], base: Path) -> dict[str, Path | None]:
    """Maps each file's path and name, with and without its suffix, to the file.

    A key that several files share maps to None.
    """
    known: dict[str, Path | None] = {}
    for file in [file for file in files if file.is_relative_to(base)] or files:
        names = {
            os.path.relpath(file, base),
            f"{file.parent.name}/{file.name}",
            file.name,
            str(file),
        }
        for key in {
            _key(form) for name in names for form in (name, name.removesuffix(file.suffix))
        }:
            known[key] = None if key in known else file
    return known
