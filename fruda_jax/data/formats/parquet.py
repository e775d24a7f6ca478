"""Parquet, read a batch of rows at a time."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from fruda_jax.data.columns.table import Batch, Table, rows_a_batch
from fruda_jax.data.formats import Format
from fruda_jax.data.formats.archives import check_unpacked_size
from fruda_jax.data.settings import DataSettings


def _open(path: Path, settings: DataSettings, known: Sequence[str]) -> Table:
    from pyarrow import parquet

    with parquet.ParquetFile(path) as file:
        names, about = file.schema_arrow.names, file.metadata
        stored = sum(about.row_group(at).total_byte_size for at in range(about.num_row_groups))
        check_unpacked_size(path, max(stored, 4 * about.num_rows * about.num_columns))

    def batches() -> Iterator[Batch]:
        with parquet.ParquetFile(path, buffer_size=1 << 16, pre_buffer=False) as file:
            for batch in file.iter_batches(rows_a_batch(len(names)), use_threads=False):
                yield batch.columns

    return Table(str(path), names, len(names), batches, is_typed=True)


FORMAT = Format("table", (".parquet", ".pq", ".parquet.gzip"), _open)
