"""Warnings about a file: said once, though it is read several times, and also when it is cached."""

import functools
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_MOST_KEPT = 100
_recorded: ContextVar[list[str] | None] = ContextVar("notes", default=None)


def note(message: str) -> None:
    if (recorded := _recorded.get()) is not None and len(recorded) < _MOST_KEPT:
        recorded.append(message)
    _warn_once(message)


@contextmanager
def recording() -> Iterator[list[str]]:
    recorded: list[str] = []
    token = _recorded.set(recorded)
    try:
        yield recorded
    finally:
        _recorded.reset(token)


@functools.lru_cache(maxsize=4096)
def _warn_once(message: str) -> None:
    logging.getLogger("fruda_jax").warning("%s", message)
