"""What people call their splits, folders and columns."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

from fruda_jax.data.classes import name_key
from fruda_jax.errors import UserError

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
ROW_IDS = frozenset(("", "id", "index", "unnamed: 0"))


def words(name: str) -> list[str]:
    return re.split(r"[-_./ ]+", name_key(name))


def split_in(name: str, default: Split = "train") -> Split:
    """The split in a name such as x_test or sketch_train.txt."""
    return next((SPLITS[word] for word in reversed(words(name)) if word in SPLITS), default)


def label_position(header: Sequence[str], chosen: str, path: Path) -> int | None:
    keys = [name_key(name) for name in header]
    if chosen and name_key(chosen) in keys:
        return keys.index(name_key(chosen))
    found = [position for position, key in enumerate(keys) if key in LABELS]
    if len(found) > 1:
        raise UserError(
            f"{path}: any of {', '.join(header[position] for position in found)} could be the "
            "labels. Choose with data.label_column."
        )
    if found:
        return found[0]
    return keys.index("y") if "y" in keys and "x" not in keys else None
