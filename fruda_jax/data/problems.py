"""What is wrong with files: errors are gathered to be mended in one go, and warnings said once."""

import functools
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from fruda_jax.runtime.errors import UserError

MOST_SHOWN = 1000
_MOST_NOTES_KEPT = 100
_recorded: ContextVar[list[Any] | None] = ContextVar("notes", default=None)


class Problems:
    def __init__(self) -> None:
        self.shown: list[str] = []
        self.count = 0

    def add(self, message: str) -> None:
        for line in message.splitlines():
            self.count += 1
            if len(self.shown) < MOST_SHOWN:
                self.shown.append(line)

    @contextmanager
    def collect(self) -> Iterator[None]:
        try:
            yield
        except UserError as error:
            self.add(str(error))

    def stop_if_any(self) -> None:
        if self.count > len(self.shown):
            self.shown[-1] = f"... and {self.count - len(self.shown) + 1:,} more."
        if self.count:
            raise UserError("\n".join(self.shown))


@contextmanager
def reading(path: Path, what: str) -> Iterator[None]:
    """Blames the file for whatever its decoder raises: on damaged input that can be anything."""
    try:
        yield
    except UserError:
        raise
    except Exception as error:
        reason = " ".join(str(error).split()) or type(error).__name__
        if not path.exists():
            reason = "there is no such file"
        raise UserError(
            f"{path}: cannot be read as {what} ({reason}). Replace or remove it."
        ) from error


def note(message: str) -> None:
    if (recorded := _recorded.get()) is not None and len(recorded) < _MOST_NOTES_KEPT:
        recorded.append(message)
    _warn_once(message)


def record(entry: Any) -> None:
    """Something for whoever is recording, in a form that JSON can hold. A string is a note."""
    if isinstance(entry, str):
        note(entry)
    elif (recorded := _recorded.get()) is not None:
        recorded.append(entry)


@contextmanager
def recording() -> Iterator[list[Any]]:
    """Gathers the notes and records, so that a cache entry can repeat them."""
    recorded: list[Any] = []
    token = _recorded.set(recorded)
    try:
        yield recorded
    finally:
        _recorded.reset(token)


@functools.lru_cache(maxsize=4096)
def _warn_once(message: str) -> None:
    logging.getLogger("fruda_jax").warning("%s", message)
