"""What each class is called in words: by its name, or as a sheet describes it."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from fruda_jax.data.classes import class_at, label_text
from fruda_jax.data.problems import Problems
from fruda_jax.runtime.errors import UserError
from fruda_jax.teaching import sheet

HEADER = ("class", "description")


def descriptions(given: Any, classes: Sequence[str], encoding: str) -> list[list[str]]:
    """One or more descriptions of each class; by default its name, in words.

    `given` is True, a sheet's path, or a mapping from classes to texts.
    """
    found: list[list[str]] = [[] for _ in classes]
    where, pairs = _pairs(given, encoding)
    problems = Problems()
    for name, text in pairs:
        with problems.collect():
            if text.strip():
                found[class_at(name, classes, where)].append(" ".join(text.split()))
    problems.stop_if_any()
    if given is not True and not any(found):
        raise UserError(
            f"{where}: no description is filled in. Describe some classes, or use --names without "
            "a file."
        )
    return [own or [in_words(name)] for own, name in zip(found, classes, strict=True)]


def in_words(name: str) -> str:
    """Splits a name into words: laptop_computer gives "laptop computer".

    CamelCase is split too. SigLIP would otherwise join the words.
    """
    return re.sub(r"[_./-]+|(?<=[a-z])(?=[A-Z][a-z])", " ", name).strip()


def _pairs(given: Any, encoding: str) -> tuple[str, list[tuple[str, str]]]:
    if given is True:
        return "", []
    if isinstance(given, str | os.PathLike):
        return str(given), sheet.read_sheet(Path(given), encoding, HEADER)
    if not hasattr(given, "items"):
        raise UserError(
            "names must be True, a file's path, or a dict from classes to descriptions."
        )
    listed = ((n, own if isinstance(own, list | tuple) else [own]) for n, own in given.items())
    return "names", [(label_text(name), label_text(text)) for name, own in listed for text in own]
