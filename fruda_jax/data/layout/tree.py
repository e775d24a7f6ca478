"""Lists folders without the litter that operating systems and editors leave in them."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path

from fruda_jax.data.classes import listing
from fruda_jax.runtime.errors import UserError

_LITTER = {"__macosx", "__pycache__", "thumbs.db", "ehthumbs.db", "desktop.ini", "icon\r", "@eadir"}


def is_litter(name: str) -> bool:
    return name.startswith((".", "~$")) or name.lower() in _LITTER


def children(folder: Path) -> list[Path]:
    try:
        return [folder / name for name in sorted(os.listdir(folder)) if not is_litter(name)]
    except OSError as error:
        raise UserError(
            f"Cannot open the folder {folder} ({error.strerror}). Check data.root and the "
            "folder's permissions."
        ) from error


def walk(folder: Path, depth: int = 32, _above: tuple[Path, ...] = ()) -> Iterator[Path]:
    """Every file under a folder. Follows links, but not round in circles."""
    real = folder.resolve()
    if real in _above or not depth:
        return
    for child in children(folder):
        if child.is_dir():
            yield from walk(child, depth - 1, (*_above, real))
        else:
            yield child


def is_about(path: Path) -> bool:
    """Whether a file describes the data, and holds none."""
    is_named = path.stem.lower() in ("readme", "license", "licence", "citation")
    return is_named and path.suffix.lower() == ".txt"


def paths_listing(paths: Sequence[Path]) -> str:
    return listing([str(path) for path in paths], 5)
