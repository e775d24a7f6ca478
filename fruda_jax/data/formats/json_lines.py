"""JSON Lines: one object a row."""

import itertools
import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from fruda_jax.data.columns.table import Batch, Table, rows_a_batch
from fruda_jax.data.formats import COMPRESSIONS, Format
from fruda_jax.data.formats.text import FENCE, decompressed, open_text
from fruda_jax.data.settings import DataSettings
from fruda_jax.runtime.errors import UserError


def _open(path: Path, settings: DataSettings, known: Sequence[str]) -> Table:
    plain = decompressed(path, settings)

    def records() -> Iterator[dict[str, Any]]:
        with open_text(plain, settings.encoding, path) as file:
            for number, line in enumerate(file, 1):
                # Also an array with one object a line, and comments.
                text = line.strip().removeprefix("[").removesuffix("]").strip().removesuffix(",")
                if not text or text.startswith(("#", "//")) or FENCE.fullmatch(text):
                    continue
                try:
                    record = json.loads(text)
                except ValueError:
                    record = None
                if not isinstance(record, dict):
                    raise UserError(
                        f"{path}: line {number} is not a JSON object. Save one whole object a line."
                    )
                if record:
                    yield record

    names = list({key: None for record in records() for key in record})
    if not names:
        raise UserError(f"{path}: has no rows. Save one JSON object a line.")

    def batches() -> Iterator[Batch]:
        rows = records()
        while batch := list(itertools.islice(rows, rows_a_batch(8 * len(names)))):
            yield [[record.get(name) for record in batch] for name in names]

    return Table(str(path), names, len(names), batches, is_typed=True)


_SUFFIXES = tuple(
    plain + packed for plain in (".jsonl", ".ndjson") for packed in ("", *COMPRESSIONS)
)
FORMAT = Format("table", _SUFFIXES, _open)
