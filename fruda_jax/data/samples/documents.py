"""Text files that are one sample each."""

from collections.abc import Sequence
from pathlib import Path

from fruda_jax.data.classes import composed
from fruda_jax.data.formats.text import open_text
from fruda_jax.data.layout.names import Entry
from fruda_jax.data.problems import reading
from fruda_jax.data.settings import DataSettings
from fruda_jax.runtime.errors import UserError

MOST_BYTES = 10_000_000


def is_text_file(path: Path) -> bool:
    return path.suffix.lower() == ".txt"


def are_documents(entries: Sequence[Entry], is_domain: bool) -> bool:
    """Whether the .txt files among these are texts, and not tables."""
    found = [entry for entry in entries if is_text_file(entry.path)]
    if (
        is_domain
        and len(found) == len({e.split for e in found})
        and not any(e.label for e in found)
    ):
        return False  # one file for each split
    some = found[:: len(found) // 20 + 1]
    return 2 * sum(_is_tabular(entry.path) for entry in some) < len(some)


def read_document(path: Path, settings: DataSettings) -> str:
    with reading(path, "text"):
        if path.stat().st_size > MOST_BYTES:
            raise UserError(
                f"{path}: is over {MOST_BYTES:,} bytes. Save each text as a file of its own."
            )
        with open_text(path, settings.encoding) as file:
            return composed(file.read().strip())


def _is_tabular(path: Path) -> bool:
    """Whether a text file looks like a table: it has a tab in every line, or is largely digits."""
    with reading(path, "text"), path.open("rb") as file:
        lines = [line for line in file.read(16384).replace(b"\0", b"").splitlines() if line.strip()]
    text = b"".join(b"".join(lines).split())
    is_numeric = 3 * sum(byte in b"0123456789" for byte in text) > len(text)
    return len(lines) > 1 and (is_numeric or all(b"\t" in line.strip() for line in lines[:-1]))
