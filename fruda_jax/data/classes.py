"""Class names, and how they are matched across domains."""

import logging
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from fruda_jax.data.domain import NO_LABEL
from fruda_jax.data.label_checks import check_labels
from fruda_jax.runtime.errors import UserError

DIGITS = tuple("0123456789")
UNSEEN_EDGES = " \ufeff\u200b"  # a byte order mark and a zero-width space
_STRAY_MARKS = " .,;:*`'\""
_TRUTHS = {"true": "1", "yes": "1", "false": "0", "no": "0"}
_TRUTHS |= {word[0]: digit for word, digit in _TRUTHS.items()}
_WHOLE_NUMBER = re.compile(r"([+-]?\d{1,30})(?:[.,]0+)?")


def name_key(name: str) -> str:
    """The normal form by which names are compared.

    It is equal for names that differ in case, in how accents are encoded, or as 3, 03 and 3.0 do.
    """
    if name.isascii() and name.isidentifier():  # as most of a wide table's headings are
        return name.lower()
    key = " ".join(unicodedata.normalize("NFKC", name).casefold().strip(UNSEEN_EDGES).split())
    number = _WHOLE_NUMBER.fullmatch(key)
    return str(int(number[1])) if number else key


def composed(text: str) -> str:
    """The text in Unicode's NFC form, with accents joined to letters. macOS stores them apart."""
    return unicodedata.normalize("NFC", text)


def label_text(value: Any) -> str:
    """A class name from a cell of an array; "" for None and NaN, which mean no label."""
    if isinstance(value, np.ndarray | np.generic):  # as a cell of a MATLAB cell array is
        value = value.tolist() if value.size > 1 else value.item() if value.size else None
    if type(value).__name__ == "NAType":  # pandas' NA cannot be compared
        value = None
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return "" if value is None or value != value else str(value).strip()


def label_names(labels: Any, count: int | None, where: str) -> np.ndarray:
    """Class names from a vector, a single row or column, or one-hot rows."""
    if labels is None:
        return np.full(count or 0, "")
    several = f"{where}: a sample has several labels, but a model learns only one label per sample."
    try:
        array = np.asarray(labels, object if isinstance(labels, list | tuple) else None)
        if array.ndim > 1 and array.dtype == object:
            array = np.array(array.tolist())
    except ValueError as error:
        raise UserError(f"{several} Give each sample one label.") from error
    if array.ndim == 2 and min(array.shape) > 1 and array.dtype.kind in "biuf":
        is_binary = np.isin(array, (0, 1)).all()
        if is_binary and (array.sum(axis=1) != 1).any():
            raise UserError(
                f"{several} Give each sample one label, or make a run for each column of labels."
            )
        array = array.argmax(axis=1) if is_binary else array
    if array.squeeze().ndim > 1 or count not in (None, array.size):
        raise UserError(
            f"{where}: the labels have shape {array.shape}. Give one label a sample"
            + (f", {count:,} in all." if count else ".")
        )
    values, codes = array.ravel(), np.arange(array.size)
    if array.dtype != object:
        values, codes = np.unique(values, return_inverse=True)
    return np.array([label_text(value) for value in values.tolist()], str)[codes]


def ordered(spellings: Iterable[str]) -> tuple[str, ...]:
    """The distinct classes, each in its first spelling. Numbers come first, in order of value."""
    names = {name_key(name): name for name in reversed(list(spellings)) if name}
    order = sorted(names, key=lambda k: (0, int(k), k) if _WHOLE_NUMBER.fullmatch(k) else (1, 0, k))
    return tuple(composed(names[key]) for key in order)


def require_labels(source: str, is_missing: np.ndarray) -> None:
    """Raises if none of the source's training samples has a label, and warns if some lack one."""
    missing, count = int(is_missing.sum()), len(is_missing)
    lack = f"The source domain '{source}' has no label for {missing:,} of its {count:,} "
    if missing == count:
        raise UserError(
            f"{lack}training samples. Put each file in a folder named after its class, give each "
            "row a label (data.label_column names the column), or name a labelled domain first."
        )
    if missing:
        logging.getLogger("fruda_jax").warning(
            "%straining samples, and learns from the rest.", lack
        )


def class_names(
    source: str, train_labels: Sequence[str] | np.ndarray, test_labels: Sequence[str] | np.ndarray
) -> tuple[str, ...]:
    """The source's classes, in order, after checks that its labels can be learnt."""
    train = np.asarray(train_labels, str)
    require_labels(source, train == "")
    labels = np.concatenate([train, np.asarray(test_labels, str)])
    spellings, counts = np.unique(labels[labels != ""], return_counts=True)
    check_labels(source, spellings.tolist(), counts)
    classes = ordered(spellings.tolist())
    names = {name_key(name): name for name in classes}
    if len(names) < 2:
        raise UserError(
            f"The source domain '{source}' needs samples of at least two classes, "
            f"but has {listing(list(names.values()))}."
        )
    if slips := [name for key, name in names.items() if key != key.strip(_STRAY_MARKS) in names]:
        logging.getLogger("fruda_jax").warning(
            "The source domain '%s' has classes that look like misspellings of other classes: %s. "
            "They count as separate classes. If they are misspellings, correct the labels.",
            source,
            listing([repr(name) for name in slips]),
        )
    return classes


def class_finder(classes: Sequence[str], truths: bool = True) -> dict[str, int]:
    """Each class's index by its `name_key`. With `truths`, True, yes, T and Y all mean 1."""
    known = {name_key(name): index for index, name in enumerate(classes)}
    digits = {_TRUTHS.get(key, key): index for key, index in known.items()}
    if truths and len(known) == 2 and digits.keys() == {"0", "1"}:
        known |= digits | {word: digits[digit] for word, digit in _TRUTHS.items()}
    return known


def class_at(name: Any, classes: Sequence[str], what: str) -> int:
    """The index of a class that a user names. `what` is the setting to blame if there is none."""
    if (at := class_finder(classes).get(name_key(label_text(name)))) is None:
        raise UserError(f"{what} names the class {name!r}. The classes are: {listing(classes)}.")
    return at


def class_indices(
    domain: str, labels: np.ndarray, classes: Sequence[str], truths: bool = True
) -> np.ndarray:
    """Each label's index in `classes`; NO_LABEL if it is empty or, with a warning, unknown."""
    known = class_finder(classes, truths)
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
