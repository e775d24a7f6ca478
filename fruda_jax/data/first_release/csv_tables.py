"""Reads text tables of numbers with no missing values. Columns are matched by name."""

from pathlib import Path

import numpy as np

from fruda_jax.data.cache import Cache, LabelledRows, stamp
from fruda_jax.data.classes import listing, name_key
from fruda_jax.data.columns.numbers import parse_number
from fruda_jax.data.domain import Task
from fruda_jax.data.first_release.delimited import MISSING, DelimitedFile
from fruda_jax.data.layout.names import ROW_IDS, SPLITS, Split, label_position
from fruda_jax.data.part import Part, untag
from fruda_jax.data.problems import Problems, reading
from fruda_jax.data.samples.arrays import arrange_features
from fruda_jax.data.settings import DataSettings
from fruda_jax.runtime.errors import UserError

_LARGEST = float(np.finfo(np.float32).max)


def read_csv(
    path: Path, split: Split, task: Task, settings: DataSettings
) -> tuple[Part, np.ndarray]:
    """The samples and each one's split, which is `split` unless a column of that name says."""

    def produce() -> LabelledRows:
        with reading(path, "a table"):
            table = DelimitedFile(path, settings, task.preprocessing.get("columns", ()))
            yield from _samples(table, split, task, settings)

    recipe = [task.shape, task.preprocessing, settings.label_column, settings.encoding, split]
    return untag(Cache(settings).part(["csv", recipe, stamp([path])], produce))


def _samples(
    table: DelimitedFile, split: Split, task: Task, settings: DataSettings
) -> LabelledRows:
    features, label = _match_columns(table, task, settings)
    names = table.header or [str(number) for number in range(1, table.width + 1)]
    keys = [name_key(name) for name in names]
    mark, arrange = table.decimal_mark(features), arrange_features(task)
    problems, count = Problems(), 0
    for line, cells in table.rows():
        count += 1
        if len(cells) > table.width:
            problems.add(
                f"{table.path}: line {line} has {len(cells)} cells, not {table.width}. "
                "Quote the cells that hold the delimiter."
            )
            continue
        values = _numbers([cells[at] for at in features], mark)
        if len(bad := np.flatnonzero(~(np.abs(values) <= _LARGEST))):
            column = features[bad[0]]
            problems.add(
                f"{table.path}: line {line}, column {names[column]}: '{cells[column]}' is not a "
                "number. Fill it in or remove the row."
            )
            continue
        name = "" if label is None or cells[label].lower() in MISSING else cells[label]
        own_split = SPLITS.get(cells[keys.index("split")].lower()) if "split" in keys else None
        yield arrange(values[None])[0], f"{own_split or split}/{name}"
    if not count:
        problems.add(f"{table.path}: has no rows below its header. Give one sample a row.")
    problems.stop_if_any()


def _numbers(cells: list[str], mark: str) -> np.ndarray:
    text = "\n".join(cells)
    if "_" not in text and (mark == "." or "." not in text):
        try:  # the usual case, many times faster
            return np.array(text.replace(mark, ".").split("\n"), float).reshape(len(cells))
        except ValueError:
            pass
    return np.array([parse_number(cell, mark) for cell in cells])


def _match_columns(
    table: DelimitedFile, task: Task, settings: DataSettings
) -> tuple[list[int], int | None]:
    """The features' positions, in the source's order, and the label column's position."""
    chosen = task.preprocessing.get("label_column") or settings.label_column
    if table.header and (wanted := task.preprocessing.get("columns")):
        keys = [name_key(name) for name in table.header]
        if missing := [name for name in wanted if name not in keys]:
            raise UserError(
                f"{table.path}: lacks the source's columns {listing(missing)}. Add or rename them."
            )
        if twice := [name for name in wanted if keys.count(name) > 1]:
            raise UserError(f"{table.path}: has two columns named '{twice[0]}'. Rename one.")
        rest = ["" if key in wanted else key for key in keys]
        return [keys.index(name) for name in wanted], label_position(rest, chosen, table.path)
    is_unlabelled = not table.header and table.is_blank.count(False) == task.shape[0]
    label = None if is_unlabelled else _label_column(table, settings.label_column)
    features = _feature_columns(table, label)
    if len(features) != task.shape[0]:
        raise UserError(
            f"{table.path}: has {len(features)} columns of features, but the source has "
            f"{task.shape[0]}. Give it the same ones, or set data.label_column."
        )
    return features, label


def _label_column(table: DelimitedFile, chosen: str) -> int | None:
    header = table.header or []
    if (named := label_position(header, chosen, table.path)) is not None:
        return named
    if not header and chosen.isdecimal() and 1 <= int(chosen) <= table.width:
        return int(chosen) - 1
    texts = [at for at, is_text in enumerate(table.is_text) if is_text]
    texts = [at for at in texts if not header or name_key(header[at]) not in {*ROW_IDS, "split"}]
    return texts[0] if len(texts) == 1 else None


def _feature_columns(table: DelimitedFile, label: int | None) -> list[int]:
    unused = [text or blank for text, blank in zip(table.is_text, table.is_blank, strict=True)]
    columns = [at for at in range(table.width) if at != label and not unused[at]]
    return [at for at in columns if not table.header or name_key(table.header[at]) not in ROW_IDS]
