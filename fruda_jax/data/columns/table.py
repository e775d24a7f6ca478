"""`Table`, the common form in which every tabular file and data frame is opened."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from fruda_jax.data.formats import format_of, suffixes
from fruda_jax.data.problems import reading
from fruda_jax.data.samples.stacks import Stack
from fruda_jax.data.settings import DataSettings
from fruda_jax.runtime.errors import UserError

Column = Any  # a NumPy array, an Arrow array or a list; cells.py reads them all
Batch = Sequence[Column]
_BATCH_CELLS = 1 << 20


@dataclass(frozen=True)
class Table:
    where: str
    names: list[str] | None  # None: the columns are known by their positions
    width: int
    batches: Callable[[], Iterator[Batch]]
    mark: str = "."  # the decimal mark in cells of text
    is_typed: bool = False  # whether cells have types, so that one may hold a list
    categories: frozenset[str] = frozenset()  # columns whose type declares them categorical

    @property
    def headings(self) -> list[str]:
        return self.names or [str(number) for number in range(1, self.width + 1)]


class Declared(tuple[str, ...]):
    """A codebook's headings, in its order. A table is then opened by these alone."""

    label: int  # the label's position among the headings

    @classmethod
    def of(cls, headings: Sequence[str], label: str) -> "Declared":
        made = cls(headings)
        made.label = made.index(label)
        return made


def rows_a_batch(width: int) -> int:
    return max(256, _BATCH_CELLS // max(width, 16))


def open_table(path: Path, settings: DataSettings, known: Sequence[str] = ()) -> Table:
    """Opens a file as a table.

    `known` holds the source's column names, if any, which help to tell a header from a data row.
    """
    found = format_of(path)
    if found is None and _is_plain_text(path):
        found = format_of(path.with_name("table.csv"))
    if found is None or found.holds != "table":
        plain = [suffix for suffix in suffixes("table", "arrays") if suffix.count(".") == 1]
        raise UserError(
            f"{path}: is not of a type that is read as a table. Save it as one of: "
            f"{', '.join(plain)}."
        )
    with reading(path, "a table"):
        table: Table = found.open(path, settings, known)
    return replace(table, batches=lambda: _guarded(table, reading(path, "a table")))


def table_of_stack(stack: Stack, where: str) -> Table:
    if len(stack.shape) > 2:
        raise UserError(
            f"{where}: a sample has shape {stack.shape[1:]}, but the source's are rows of a "
            "table. Give every domain the same kind of data."
        )

    def batches() -> Iterator[Batch]:
        return (list(chunk.reshape(len(chunk), -1).T) for chunk in stack.chunks())

    return Table(where, None, (*stack.shape, 1)[1], batches)


def _is_plain_text(path: Path) -> bool:
    with reading(path, "a table"), path.open("rb") as file:
        head = file.read(4096).lstrip()
    return b"\0" not in head and head[:1] not in b"<{[@%"


def _guarded(table: Table, guard: AbstractContextManager[None]) -> Iterator[Batch]:
    with guard:
        yield from table.batches()
