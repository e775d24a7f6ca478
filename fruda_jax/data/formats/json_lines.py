"""JSON Lines: one object a row."""

import itertools
import json
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from fruda_jax.data.columns.table import Batch, Declared, Table, rows_a_batch
from fruda_jax.data.formats import COMPRESSIONS, Format
from fruda_jax.data.formats.text import FENCE, decompressed, lines_alone, open_text
from fruda_jax.data.layout.names import finder
from fruda_jax.data.problems import note
from fruda_jax.data.settings import DataSettings
from fruda_jax.runtime.errors import UserError


def _open(path: Path, settings: DataSettings, known: Sequence[str]) -> Table:
    plain = decompressed(path, settings)
    if isinstance(known, Declared):
        return _declared(plain, path, settings, known)

    def records() -> Iterator[dict[str, Any]]:
        with open_text(plain, settings.encoding, path) as file:
            for number, line in enumerate(file, 1):
                if (record := _record(line)) is None:
                    raise UserError(
                        f"{path}: line {number} is not a JSON object. Save one whole object per "
                        "line."
                    )
                if record:
                    yield record

    names = list({key: None for record in records() for key in record})
    if not names:
        raise UserError(f"{path}: has no rows. Save one JSON object per line.")
    return _table(path, names, records)


def _declared(plain: Path, path: Path, settings: DataSettings, known: Declared) -> Table:
    """Opens the file by a codebook's headings.

    Each record's keys are matched independently, and a line that is no record gives an empty row.
    """
    names = [name for name in (*known, "split", settings.domain_column) if name]
    names = [
        *dict.fromkeys(
            names + [settings.group_column] * (settings.group_column not in ("", "none"))
        )
    ]

    def records() -> Iterator[dict[str, Any]]:
        for line in lines_alone(plain, settings.encoding, path):
            if (record := _record(line)) is None:
                note(f"{path}: lines that are not JSON objects are read as empty rows.")
            if record != {}:
                cells, find = [*(record or {}).values()], finder([*(record or {})])
                yield {name: cells[at] for name in names if (at := find(name)) is not None}

    return _table(path, names, records)


def _record(line: str) -> dict[str, Any] | None:
    """The JSON object on a line; {} if the line holds nothing, and None if it is no object.

    The line may be part of an array that has one object a line.
    """
    text = line.strip().removeprefix("[").removesuffix("]").strip().removesuffix(",")
    if not text or text.startswith(("#", "//")) or FENCE.fullmatch(text):
        return {}
    try:
        record = json.loads(text)
    except (ValueError, RecursionError):
        return None
    return record if isinstance(record, dict) else None


def _table(path: Path, names: list[str], records: Callable[[], Iterator[dict[str, Any]]]) -> Table:
    def batches() -> Iterator[Batch]:
        rows = records()
        while batch := list(itertools.islice(rows, rows_a_batch(8 * len(names)))):
            yield [[record.get(name) for record in batch] for name in names]

    return Table(str(path), names, len(names), batches, is_typed=True)


_SUFFIXES = tuple(
    plain + packed for plain in (".jsonl", ".ndjson") for packed in ("", *COMPRESSIONS)
)
FORMAT = Format("table", _SUFFIXES, _open)
