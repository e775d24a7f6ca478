"""What people call their splits, folders and columns."""

import fnmatch
import functools
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Literal, NamedTuple

from fruda_jax.data.classes import name_key
from fruda_jax.runtime.errors import UserError

Split = Literal["train", "validation", "test"]
SPLITS: dict[str, Split] = {
    "train": "train",
    "training": "train",
    "val": "validation",
    "valid": "validation",
    "validation": "validation",
    "test": "test",
    "testing": "test",
}
WRAPPERS = frozenset(("images", "image", "imgs", "img", "audio", "wav", "recordings", "data"))
LABELS = frozenset(("label", "labels", "class", "classes", "target", "targets", "category"))
INPUT_ARRAYS = frozenset(("x", "data", "features", "fts", "feas", "fea", "images", "inputs"))
LABEL_ARRAYS = LABELS | {"y", "gnd"}
ROW_IDS = frozenset(("", "id", "index", "unnamed: 0"))


_PUNCTUATION = re.compile(r"[-_.\s]")


class Entry(NamedTuple):
    path: Path
    label: str = ""
    split: Split = "train"
    labels_file: Path | None = None  # as y.npy is for X.npy


def words(name: str) -> list[str]:
    return re.split(r"[-_./ ]+", name_key(name))


def split_in(name: str, default: Split = "train") -> Split:
    """The split in a name such as x_test or sketch_train.txt."""
    return next((SPLITS[word] for word in reversed(words(name)) if word in SPLITS), default)


def listed(setting: str) -> list[str]:
    return [name.strip() for name in setting.split(",") if name.strip()]


def matching(names: Sequence[str], patterns: str) -> list[int]:
    """The positions of the names that a setting lists, with * as a wildcard."""
    wildcards = [name_key(pattern).replace("[", "[[]") for pattern in listed(patterns)]
    keys = enumerate(map(name_key, names)) if wildcards else ()
    return [at for at, key in keys if any(fnmatch.fnmatchcase(key, own) for own in wildcards)]


def position(names: Sequence[str], name: str) -> int | None:
    return finder(names)(name) if name else None


def finder(names: Sequence[str]) -> Callable[[str], int | None]:
    """A function that gives a name's position among `names`, or None.

    It tries an exact match, then ignores case, and then ignores punctuation too.
    """
    keys = (str, name_key, lambda text: _PUNCTUATION.sub("", name_key(text)))

    @functools.cache
    def known(key: Callable[[str], str]) -> dict[str, int]:
        found = {key(name): at for at, name in reversed(list(enumerate(names)))}
        found.pop("", None)
        return found

    def find(name: str) -> int | None:
        found = (known(key).get(key(name)) for key in keys)
        return next((at for at in found if at is not None), None)

    return find


def label_position(header: Sequence[str], chosen: str, path: Path | str) -> int | None:
    keys = [name_key(name) for name in header]
    if chosen and name_key(chosen) in keys:
        return keys.index(name_key(chosen))
    found = [at for at, key in enumerate(keys) if key in LABELS]
    found = [at for at in found if keys[at] != "category"] or found
    if len(found) > 1:
        raise UserError(
            f"{path}: any of {', '.join(header[at] for at in found)} could be the "
            "labels. Choose with data.label_column."
        )
    if found:
        return found[0]
    return keys.index("y") if "y" in keys and "x" not in keys else None
