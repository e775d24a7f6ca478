"""Gathers what is wrong with many files, so that the user can mend them all in one go."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from fruda_jax.errors import UserError

MOST_SHOWN = 1000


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
