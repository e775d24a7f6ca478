"""Tells files that are one sample each from files that hold many."""

from collections.abc import Sequence
from pathlib import Path

from fruda_jax.data.domain import Task
from fruda_jax.data.formats import holds
from fruda_jax.data.kinds import kind_of, takes_images
from fruda_jax.data.layout.names import Entry
from fruda_jax.data.samples.array_files import open_arrays
from fruda_jax.data.samples.pixels import pixel_shape
from fruda_jax.data.settings import DataSettings

_MOST_BANDS_GUESSED = 16  # the most bands on a first axis; a longer one counts images


def _shape(path: Path) -> tuple[int, ...]:
    """The shape of a file's array, or () unless the file holds exactly one."""
    with open_arrays(path) as arrays:
        return next(iter(arrays.values())).shape if len(arrays) == 1 else ()


def are_several_a_folder(entries: Sequence[Entry]) -> bool:
    """Whether any class and split has more than one file.

    A lone file for each class or split holds many samples, whereas several hold one sample each.
    """
    return len(entries) > len({(entry.label, entry.split) for entry in entries})


def are_single_arrays(entries: Sequence[Entry], settings: DataSettings) -> bool:
    if any(holds(entry.path) != "arrays" or entry.labels_file for entry in entries):
        return False
    if not are_several_a_folder(entries):
        return False
    shape, *others = (_shape(entry.path) for entry in entries[:: len(entries) // 8 + 1])
    is_alike = all(other == shape for other in others)
    if entries[0].path.suffix.lower() != ".npy" and not is_alike and settings.kind == "auto":
        return False  # batches of rows
    if len(shape) == 3:
        has_bands_first = shape[0] in (1, 3, 4) or (is_alike and shape[0] <= _MOST_BANDS_GUESSED)
        return shape[2] < min(shape[:2]) or has_bands_first or shape[0] == shape[1]
    if shape[:1] == (1,) and settings.kind == "auto":
        return False  # a table of one row
    return len(shape) == 1 or (len(shape) == 2 and settings.kind != "table")


def is_single(entry: Entry, task: Task) -> bool:
    """Whether a file is one sample, and not a table or an array of them."""
    path, kind = entry.path, kind_of(task)
    if holds(path) != "arrays":
        if kind in ("table", "series", "text"):
            return bool(task.preprocessing.get("series_a_file"))
        return holds(path) != "table"
    may_be = path.suffix.lower() == ".npy" or task.preprocessing.get("array_a_file")
    if not may_be or entry.labels_file or not task.frontend:
        return False
    shape = _shape(path)
    if takes_images(task):
        height, width, bands = pixel_shape(task)
        if len(shape) == 3:
            return shape[2] in (1, 3, 4, bands) or 1 < shape[0] == bands
        return len(shape) == 2 and shape[1] != height * width
    if kind == "series":
        channels = task.preprocessing["series_shape"][1]
        return len(shape) == 1 or (len(shape) == 2 and (channels > 1 or 1 in shape))
    return len(shape) == 1 and kind != "text"
