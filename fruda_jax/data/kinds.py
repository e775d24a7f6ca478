"""Guesses the kind of data at the source, and tells it from a Task everywhere else."""

from typing import Any

import numpy as np

from fruda_jax import frontends
from fruda_jax.data.domain import Task
from fruda_jax.data.settings import DataSettings
from fruda_jax.runtime.errors import UserError

# Images up to this side train an encoder on pixels. Larger ones would be slow on a CPU.
SMALL_SIDE = 64
_NOUNS = {"table": "rows", "series": "series", "audio": "sound clips", "text": "texts"}


def kind_of(task: Task) -> str:
    """The task's kind of data, as one of settings.KINDS. It also handles tasks of version 0.1."""
    if task.frontend:
        return task.frontend
    if "backbone" in task.preprocessing:
        return "photos"
    return {"image": "pixels", "audio": "audio"}.get(task.kind, "table")


def takes_images(task: Task) -> bool:
    return kind_of(task) in ("pixels", "photos")


def has_photo_classes(task: Task) -> bool:
    """Whether the samples are photographs and the labels classes, which their names can teach."""
    return kind_of(task) == "photos" and bool(task.classes)


def noun_of(task: Task) -> str:
    return _NOUNS.get(kind_of(task), "images")


def recipe_of(task: Task) -> list[Any]:
    """The parts of a task that decide how a file becomes raw samples, for a cache key.

    The imputation values are left out, as missing values are filled later.
    """
    steps = {name: value for name, value in task.preprocessing.items() if name != "fills"}
    return [task.frontend, task.kind, task.shape, steps]


def image_task(height: int, width: int, channels: int, settings: DataSettings) -> Task:
    """The task, without classes, for a source whose typical image has this shape."""
    side, kind = max(height, width), settings.kind
    if kind not in ("auto", "pixels", "photos"):
        raise UserError(f"The source holds images, but data.kind is {kind}. Leave it at auto.")
    if kind == "auto" and settings.image_input != "auto":
        kind = "pixels" if settings.image_input == "pixels" else "photos"
    elif kind == "auto":  # a pretrained model takes three bands, and would lose the others
        is_small = (settings.image_size or side) <= SMALL_SIDE
        kind = "pixels" if is_small or channels not in (1, 3) else "photos"
    if settings.image_size or side > SMALL_SIDE:
        height = width = settings.image_size or SMALL_SIDE
    return frontends.task_for(kind, (height, width, channels), settings)


def array_task(batch: np.ndarray, settings: DataSettings, where: str) -> Task:
    """The task, without classes, for a source whose samples are like those in `batch`."""
    shape, kind = batch.shape[1:], settings.kind
    if batch.dtype.kind in "USO" and batch.size == len(batch):
        return frontends.task_for("text", (), settings)
    if not shape or len(shape) > 3 or kind == "text":
        raise UserError(
            f"{where}: a sample has shape {shape}. Give rows as (N, width), series as (N, time, "
            "channels), images as (N, height, width[, bands]), or texts as strings."
        )
    if kind == "auto":
        kind = "table" if len(shape) == 1 else "series" if _are_series(batch) else "images"
    if kind in ("table", "audio"):
        return frontends.task_for(kind, (batch[0].size,) if kind == "table" else (), settings)
    if kind == "series":
        if len(shape) == 3:
            raise UserError(
                f"{where}: a sample has shape {shape}. Give series as (N, time, channels)."
            )
        shape = (*shape, 1)[:2]
        return frontends.task_for(kind, shape[::-1] if shape[1] > 2 * shape[0] else shape, settings)
    images = channels_last(batch, where)
    height, width, channels = images.shape[1:]
    if channels == 4 and images[..., 3].min() == images.max() in (1, 255):  # opaque RGBA
        channels = 3
    return image_task(height, width, channels, settings)


def _are_series(batch: np.ndarray) -> bool:
    """Whether a batch holds time series, and not grey images.

    Series are long and narrow, and neighbouring channels need not correlate as neighbouring columns
    of pixels do.
    """
    if batch.ndim != 3:
        return False
    short, long = sorted(batch.shape[1:])
    if batch.dtype == np.uint8:
        return long >= 4 * short and short < 12
    if long >= 4 * short or short <= 4 < long:
        return True
    if short == long:
        return False
    values = np.nan_to_num(batch[:64].astype(float))
    if long >= 2 * short and short < 16 and len(np.unique(values)) > 256:
        return True
    if not ((values < 0).any() or values.max() > 255 or long >= 2 * short):
        return False
    values = values if batch.shape[2] == short else values.swapaxes(1, 2)
    values = values - values.mean(axis=1, keepdims=True)
    return bool((values[..., 1:] * values[..., :-1]).mean() < 0.3 * (values**2).mean())


def channels_last(batch: np.ndarray, where: str, expected: int = 0) -> np.ndarray:
    """Images as (N, height, width, bands). A flat row is taken for a square."""
    if batch.ndim == 2 and (side := round(batch.shape[1] ** 0.5)) ** 2 == batch.shape[1] > 16:
        return batch.reshape(len(batch), side, side, 1)
    if batch.ndim == 3:
        return batch[..., None]
    if batch.ndim != 4:
        raise UserError(
            f"{where}: a sample has shape {batch.shape[1:]}. Give images as (N, height, width"
            "[, bands]). If these are not images, give every domain the same kind of data."
        )
    first, middle, last = batch.shape[1:]
    if last in (1, 3, 4, expected) or (first == middle and first not in (1, 3, 4)):
        return batch
    is_first = first in (1, 3, 4, expected) or middle == last or first < last
    return batch.transpose(0, 2, 3, 1) if is_first else batch
