"""The file formats, one to a module. A module here that defines FORMAT is found automatically."""

import functools
import importlib
import pkgutil
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

Holds = Literal["table", "arrays", "image", "sound"]
COMPRESSIONS = (".gz", ".bz2", ".xz", ".zst")


@dataclass(frozen=True)
class Format:
    """A file format: what its files hold, their suffixes, and the function that opens them.

    `open` imports any slow libraries itself. Its signature depends on `holds`:

    table   (path, settings, the source's column names) -> columns.table.Table
    arrays  (path, ExitStack) -> {name: stacks.Stack}
    image   (path) -> a PIL image, or an array (height, width, bands) of the values as stored
    sound   (path) -> (mono wave, sample rate)
    """

    holds: Holds
    suffixes: tuple[str, ...]
    open: Callable[..., Any]
    recognise: Callable[[Path], bool] | None = None  # for files that have no suffix


@functools.cache
def _by_suffix() -> dict[str, Format]:
    names = (module.name for module in pkgutil.iter_modules(__path__))
    modules = (importlib.import_module(f"{__name__}.{name}") for name in names)
    found = [module.FORMAT for module in modules if hasattr(module, "FORMAT")]
    return {suffix: one for one in found for suffix in one.suffixes}


def suffixes(*holding: Holds) -> list[str]:
    return sorted(suffix for suffix, one in _by_suffix().items() if one.holds in holding)


def suffix_of(path: Path) -> str:
    """A file's suffix in lower case, with any compression: .csv.gz for a.csv.gz."""
    suffix = path.suffix.lower()
    return Path(path.stem).suffix.lower() + suffix if suffix in (*COMPRESSIONS, ".gzip") else suffix


def format_of(path: Path) -> Format | None:
    if found := _by_suffix().get(suffix_of(path)):
        return found
    if path.suffix[1:].isalpha():
        return None
    return next((f for f in _by_suffix().values() if f.recognise and f.recognise(path)), None)


def holds(path: Path) -> Holds | None:
    return found.holds if (found := format_of(path)) else None
