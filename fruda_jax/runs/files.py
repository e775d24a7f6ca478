"""Writes files whole or not at all."""

import contextlib
import json
import os
import tempfile
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from fruda_jax.runtime.errors import UserError


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise UserError(
            f"cannot write {path}: {error.strerror or error}. Free some space, or check the "
            "folder and its permissions, then run the same command; finished work is kept."
        ) from error


def write_durably(path: Path, content: bytes) -> None:
    with path.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def write_atomically(path: Path, content: str | bytes) -> None:
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}")
    with writing(path):
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            write_durably(draft, content.encode() if isinstance(content, str) else content)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)


def write_privately(path: Path, content: str) -> None:
    """Atomically writes a file that only its owner can ever read, such as one that holds keys."""
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        # Created with mode 600.
        descriptor, name = tempfile.mkstemp(prefix=".draft", dir=path.parent)
        os.close(descriptor)
        try:
            write_durably(Path(name), content.encode())
            os.replace(name, path)
        finally:
            Path(name).unlink(missing_ok=True)


def write_json(path: Path, value: Any) -> None:
    write_atomically(path, json.dumps(value, indent=1, ensure_ascii=False, allow_nan=False) + "\n")


def read_json(path: Path) -> Any:
    try:
        return json.loads(path.read_bytes())
    except (OSError, ValueError) as error:
        raise UserError(
            f"cannot read {path}: {error}. Restore the file, or use a new --workdir."
        ) from error
