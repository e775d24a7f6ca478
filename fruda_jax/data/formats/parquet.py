"""Parquet, read a batch of rows at a time."""

import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path
from urllib.parse import unquote

from fruda_jax.data.classes import name_key
from fruda_jax.data.columns.table import Batch, Table, rows_a_batch
from fruda_jax.data.formats import Format
from fruda_jax.data.formats.archives import check_unpacked_size
from fruda_jax.data.settings import DataSettings

HIVE_GAP = "__HIVE_DEFAULT_PARTITION__"


def _open(path: Path, settings: DataSettings, known: Sequence[str]) -> Table:
    from pyarrow import parquet

    with parquet.ParquetFile(path) as file:
        names, about = file.schema_arrow.names, file.metadata
        stored = sum(about.row_group(at).total_byte_size for at in range(about.num_row_groups))
        check_unpacked_size(path, max(stored, 4 * about.num_rows * about.num_columns))

    keys = {name_key(name) for name in names}
    more = {name: value for name, value in _partitions(path).items() if name_key(name) not in keys}

    def batches() -> Iterator[Batch]:
        with parquet.ParquetFile(path, buffer_size=1 << 16, pre_buffer=False) as file:
            for batch in file.iter_batches(rows_a_batch(len(names)), use_threads=False):
                yield [*batch.columns, *([value] * len(batch) for value in more.values())]

    return Table(str(path), [*names, *more], len(names) + len(more), batches, is_typed=True)


def _partitions(path: Path) -> dict[str, str]:
    """The columns that Hive keeps in the folders' names, as in ward=north/part-0.parquet."""
    folders = itertools.takewhile(
        lambda name: "=" in name[1:], reversed(path.absolute().parent.parts)
    )
    pairs = (map(unquote, name.split("=", 1)) for name in reversed([*folders]))
    return {name: "" if value == HIVE_GAP else value for name, value in pairs}


FORMAT = Format("table", (".parquet", ".pq", ".parquet.gzip"), _open)
