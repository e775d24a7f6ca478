"""The disk cache of decoded samples. Entries appear whole or not at all."""

import hashlib
import json
import os
import shutil
from array import array
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from fruda_jax.data.part import Part, digest
from fruda_jax.data.rows import DiskRows
from fruda_jax.data.settings import DataSettings
from fruda_jax.runtime.errors import UserError
from fruda_jax.runtime.paths import cache_folder

# Raise this whenever decoding changes, so that old entries are not used.
FORMAT = 5
_DAMAGE = (OSError, ValueError, EOFError)

T = TypeVar("T")
LabelledRows = Iterable[tuple[np.ndarray, str]]


def stamp(files: Iterable[Path]) -> str:
    """A hash that changes when one of the files is moved, replaced or edited."""
    hashed = hashlib.sha256()
    for file in files:
        try:
            status = file.stat()
            state = (status.st_size, status.st_mtime_ns, status.st_ctime_ns)
        except OSError:  # whoever opens the file reports it
            state = None
        hashed.update(ascii((os.path.abspath(file), state)).encode())
    return hashed.hexdigest()


class Cache:
    def __init__(self, settings: DataSettings) -> None:
        self.root = (
            Path(settings.cache).expanduser() if settings.cache else cache_folder()
        ) / "data"

    def path(self, key: Any) -> Path:
        text = json.dumps([FORMAT, key], sort_keys=True)
        return self.root.absolute() / hashlib.sha256(text.encode()).hexdigest()[:32]

    def folder(
        self,
        key: Any,
        fill: Callable[[Path], None],
        is_whole: Callable[[Path], bool] = Path.is_dir,
    ) -> Path:
        """The folder for a JSON key. One process fills it while any others wait."""
        entry = self.path(key)
        if is_whole(entry):
            return entry
        from filelock import FileLock

        draft = entry.with_suffix(".partial")
        try:
            self.root.mkdir(parents=True, exist_ok=True, mode=0o700)
            with FileLock(entry.with_suffix(".lock")):
                if is_whole(entry):
                    return entry
                for leftover in (draft, entry):
                    shutil.rmtree(leftover, ignore_errors=True)
                draft.mkdir()
                try:
                    fill(draft)
                    draft.rename(entry)
                finally:
                    shutil.rmtree(draft, ignore_errors=True)
        except OSError as error:
            raise UserError(
                f"Cannot write to the cache in {self.root} ({error}). "
                "Free some space, or set data.cache to another folder."
            ) from error
        return entry

    def part(self, key: Any, produce: Callable[[], LabelledRows], keep: bool = True) -> Part:
        """The cached Part of the (sample, label) pairs that `produce` yields.

        Without `keep`, only their digests and labels are stored.
        """
        return self.loaded(key, lambda draft: _save(draft, produce(), keep), _load)

    def value(self, key: Any, compute: Callable[[], Any]) -> Any:
        """The cached result of `compute`, which must be something that JSON can hold."""

        def fill(folder: Path) -> None:
            (folder / "value.json").write_text(json.dumps(compute()))

        return self.loaded(
            key, fill, lambda folder: json.loads((folder / "value.json").read_text())
        )

    def loaded(self, key: Any, fill: Callable[[Path], None], load: Callable[[Path], T]) -> T:
        """Loads an entry, after filling it if it is absent or `load` finds it damaged."""
        with suppress(*_DAMAGE):
            return load(self.path(key))
        return load(self.folder(key, fill, partial(_is_whole, load)))

    def has_part(self, key: Any) -> bool:
        return _is_whole(_load, self.path(key))


def _save(folder: Path, rows: LabelledRows, keep: bool) -> None:
    digests, codes = array("Q"), array("i")
    names: dict[str, int] = {}
    stored = np.empty(0, np.uint8)
    with (folder / "samples").open("wb") as file:
        for sample, label in rows:
            digests.append(digest(sample))
            codes.append(names.setdefault(label, len(names)))
            if keep:
                stored = sample
                file.write(sample.tobytes())
    np.save(folder / "digests.npy", np.asarray(digests, np.uint64))
    np.save(folder / "labels.npy", np.array(list(names), str)[np.asarray(codes, np.int32)])
    layout = {"count": len(digests), "shape": stored.shape, "dtype": stored.dtype.str}
    (folder / "layout.json").write_text(json.dumps(layout))


def _load(folder: Path) -> Part:
    layout = json.loads((folder / "layout.json").read_text())
    shape, dtype = tuple(layout["shape"]), np.dtype(layout["dtype"])
    rows = DiskRows(folder / "samples", layout["count"], shape, dtype).checked()
    return Part(rows, np.load(folder / "digests.npy"), np.load(folder / "labels.npy"))


def _is_whole(load: Callable[[Path], object], folder: Path) -> bool:
    try:
        load(folder)
    except _DAMAGE:
        return False
    return True
