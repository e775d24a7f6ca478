"""Class names, and how they are matched across domains."""

import logging
import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np

from fruda_jax.data.domain import NO_LABEL
from fruda_jax.errors import UserError

DIGITS = tuple("0123456789")
_STRAY_MARKS = " .,;:*`'\""
_WHOLE_NUMBER = re.compile(r"([+-]?\d{1,30})(?:[.,]0+)?")


def name_key(name: str) -> str:
    """Equal for names that differ in case, in how accents are encoded, or as 3, 03 and 3.0 do."""
    key = " ".join(unicodedata.normalize("NFKC", name).casefold().split())
    number = _WHOLE_NUMBER.fullmatch(key)
    return str(int(number[1])) if number else key


def label_text(value: Any) -> str:
    """A class name from a cell of an array; "" for None and NaN, which mean no label."""
    if isinstance(value, np.ndarray):  # a cell of a MATLAB cell array
        value = value.item() if value.size else None
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return "" if value is None or value != value else str(value).strip()


def class_names(
    source: str, train_labels: Sequence[str] | np.ndarray, test_labels: Sequence[str] | np.ndarray
) -> tuple[str, ...]:
    """The source's classes, numbers first and by value."""
    train = np.asarray(train_labels, str)
    if missing := int((train == "").sum()):
        raise UserError(
            f"The source domain '{source}' has no label for {missing:,} of its {len(train):,} "
            "training samples. Put each file in a folder named after its class, give each row a "
            "label (data.label_column names the column), or name a labelled domain first."
        )
    spellings = {*np.unique(train).tolist(), *np.unique(np.asarray(test_labels, str)).tolist()}
    names = {name_key(name): name for name in sorted(spellings - {""}, reverse=True)}
    if len(names) < 2:
        raise UserError(
            f"The source domain '{source}' needs samples of at least two classes, "
            f"but has {listing(list(names.values()))}."
        )
    if slips := [name for key, name in names.items() if key != key.strip(_STRAY_MARKS) in names]:
        logging.getLogger("fruda_jax").warning(
            "The source domain '%s' has classes that look like slips for others: %s. "
            "They count as classes of their own; rename them if they are not.",
            source,
            listing([repr(name) for name in slips]),
        )
    order = sorted(names, key=lambda k: (0, int(k), k) if _WHOLE_NUMBER.fullmatch(k) else (1, 0, k))
    return tuple(unicodedata.normalize("NFC", names[key]) for key in order)


def class_indices(domain: str, labels: np.ndarray, classes: Sequence[str]) -> np.ndarray:
    known = {name_key(name): index for index, name in enumerate(classes)}
    names, inverse, counts = np.unique(labels, return_inverse=True, return_counts=True)
    indices = np.array([known.get(name_key(name), NO_LABEL) for name in names], np.int32)
    unknown = (indices == NO_LABEL) & (names != "")
    if unknown.any():
        logging.getLogger("fruda_jax").warning(
            "Domain '%s' has classes that the source lacks: %s. Their %d samples are used "
            "without labels and are not scored. The source's classes are %s.",
            domain,
            listing(names[unknown].tolist()),
            counts[unknown].sum(),
            listing(classes),
        )
    return indices[inverse]


def listing(names: Sequence[str], most: int = 20) -> str:
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest if names else "none"
