"""The user's own reader: data.reader=FILE.py."""

from pathlib import Path
from typing import Any

from fruda_jax.config import plugins
from fruda_jax.data.domain import Task
from fruda_jax.data.part import Contents
from fruda_jax.data.readers.memory import ArrayReader
from fruda_jax.data.settings import DataSettings
from fruda_jax.runtime.errors import UserError


def read_with(file: str, root: str | Path, domain: str) -> Any:
    """What the file's `read` returns for the domain: data in any form that `run` takes."""
    read = plugins.Function.of("data.reader", file, "read(root, domain)")
    if (data := read(Path(root).expanduser(), domain)) is None:
        raise UserError(
            f"data.reader={file} returned None for the domain '{domain}'. Return an ArrayData."
        )
    return data


class OwnReader(ArrayReader):
    """Calls the user's `read` once for each domain, and only on the node that hosts it."""

    def __init__(self, root: str | Path, settings: DataSettings, seed: int) -> None:
        super().__init__({}, settings, seed)
        self._root = root

    def task(self, source: str) -> Task:
        self._load(source)
        with plugins.blaming(self._what, errors_of_ours_too=True):
            return super().task(source)

    def read(self, name: str, task: Task) -> Contents:
        self._load(name)
        with plugins.blaming(self._what, errors_of_ours_too=True):
            return super().read(name, task)

    @property
    def _what(self) -> str:
        return f"data.reader={self.settings.reader}"

    def _load(self, name: str) -> None:
        if name not in self.domains:
            self.add(name, read_with(self.settings.reader, self._root, name))
