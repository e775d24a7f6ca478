"""Reports faults in files. Errors are gathered to be fixed in one go; warnings are given once."""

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
    """Turns whatever a file's decoder raises into a UserError that names the file.

    On damaged input, a decoder can raise any exception.
    """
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
    """Logs a warning once, and adds it to the current `recording`, if there is one."""
    if (recorded := _recorded.get()) is not None and len(recorded) < _MOST_NOTES_KEPT:
        recorded.append(message)
    _warn_once(message)


def record(entry: Any) -> None:
    """Adds a JSON value to the current `recording`, if there is one. A string goes to `note`."""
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
