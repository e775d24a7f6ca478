"""Reads back the sheet that `ask` wrote, however it has been filled in and saved."""

import math
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fruda_jax.config.loading import did_you_mean
from fruda_jax.data.classes import class_finder, label_text, listing, name_key
from fruda_jax.data.columns.cells import texts
from fruda_jax.data.columns.frames import is_frame, table_of_frame
from fruda_jax.data.columns.numbers import GAPS
from fruda_jax.data.columns.table import Table, open_table
from fruda_jax.data.continuous import numbers_of
from fruda_jax.data.problems import Problems
from fruda_jax.data.settings import DataSettings
from fruda_jax.runtime.errors import UserError
from fruda_jax.teaching.sample_names import SampleNames

Header = tuple[str, str]
HEADER = ("path", "label")


def count_to_ask(count: int, unlabelled: int) -> int:
    if count < 1:
        raise UserError(f"the count is {count}. Ask for at least one sample.")
    if not unlabelled:
        raise UserError("every sample has been labelled, so there is none to ask for.")
    return min(count, unlabelled)


def pairs_of(labels: Any) -> list[tuple[str, str]]:
    """The (name, label) pairs in a dict or a data frame, as `read_sheet` gives them."""
    if is_frame(labels):
        return _pairs(table_of_frame(labels, "The labels"))
    if not hasattr(labels, "items"):
        raise UserError(
            "labels must be a file's path, or a dict from the samples that `ask` listed to their "
            "labels."
        )
    return [(label_text(name), label_text(label)) for name, label in labels.items()]


def read_sheet(path: Path, encoding: str, header: Header = HEADER) -> list[tuple[str, str]]:
    """The pairs of texts in a sheet's two `header` columns, as they are written.

    Other columns, such as those of `predict`, are ignored.
    """
    if not path.is_file():
        raise UserError(
            f"{path}: there is no such file. Give a CSV with the columns {','.join(header)}."
        )
    # Excel's usual code page is a safe guess: a wrong one gives no known class or path.
    return _pairs(open_table(path, DataSettings(encoding=encoding or "cp1252"), header), header)


def _pairs(table: Table, header: Header = HEADER) -> list[tuple[str, str]]:
    keys = [name_key(name) for name in table.names or ()]
    if any(keys.count(name) != 1 for name in header):
        raise UserError(
            f"{table.where}: needs one column named '{header[0]}' and one named '{header[1]}', but "
            f"has: {listing(table.names or [])}. Put these names in its first line."
        )
    pairs: list[tuple[str, str]] = []
    for batch in table.batches():
        columns = (texts(batch[keys.index(name)]) for name in header)
        names, labels = ([values[code] for code in codes] for values, codes in columns)
        pairs += zip(names, labels, strict=True)
    return pairs


def labelled_rows(
    pairs: Sequence[tuple[str, str]], names: SampleNames, classes: Sequence[str], where: str
) -> dict[int, Any]:
    """Each labelled sample's class index by row, or its number if there are no classes.

    All the mistakes in the sheet are reported together.
    """
    found: dict[int, Any] = {}
    problems, numbers = Problems(), numbers_of(np.array([label for _, label in pairs], str))
    for (name, label), number in zip(pairs, numbers.tolist(), strict=True):
        try:
            value = _class_index(label, classes, name) if classes else _checked(number, label, name)
            if value is not None and found.setdefault(row := names.row(name), value) != value:
                other = classes[found[row]] if classes else f"{found[row]:g}"
                raise UserError(
                    f"'{name}' is labelled both '{other}' and '{label}'. Keep one label."
                )
        except UserError as error:
            problems.add(f"{where}: {error}")
    problems.stop_if_any()
    if not found:
        wanted = f"one of these classes: {listing(classes)}" if classes else "a number"
        raise UserError(f"{where}: no label is filled in. Give at least one sample {wanted}.")
    return found


def _checked(number: float, label: str, sample: str) -> float | None:
    if math.isinf(number):
        raise UserError(
            f"{label!r}, the label of {sample}, is not a number. Correct it, or leave it empty."
        )
    return None if math.isnan(number) else number


def _class_index(label: str, classes: Sequence[str], sample: str) -> int | None:
    """The index of a label's class, or None where the label was left blank.

    A mark for a missing value, such as NA, counts as a class if one has that name.
    """
    known = class_finder(classes)
    # A spreadsheet may keep the apostrophe that marks text, and may write a decimal comma.
    for spelling in label, label.removeprefix("'"), label.replace(",", "."):
        if name_key(spelling) in known:
            return known[name_key(spelling)]
    if label.strip().lower() in GAPS:
        return None
    raise UserError(
        f"{label!r}, the label of {sample}, is not a known class.{did_you_mean(label, classes)} "
        f"Leave the label empty, or use one of: {listing(classes)}. If it is not a typo, but a "
        f"class that the source lacks, confirm it with {shlex.quote(f'--new_class={label}')}"
    )
