"""Domains given as arrays in memory, and the conversion of any array to a task's samples."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fruda_jax.data.base import BaseReader
from fruda_jax.data.classes import class_names, label_text, listing
from fruda_jax.data.domain import Samples, Task
from fruda_jax.data.formats.images import byte_scale, fit_pixels, image_task, takes_images, to_bytes
from fruda_jax.data.part import Contents, Part, part_of
from fruda_jax.data.problems import Problems
from fruda_jax.data.rows import Mapped
from fruda_jax.data.settings import DataSettings
from fruda_jax.errors import UserError


@dataclass(frozen=True)
class ArrayData:
    """One domain: images (N, H, W[, C]) in 0..255 or 0..1, or features (N, D).

    Labels are integers or strings, and only the source needs them. Without test inputs, a share
    of the inputs is held out.
    """

    inputs: ArrayLike
    labels: ArrayLike | None = None
    test_inputs: ArrayLike | None = None
    test_labels: ArrayLike | None = None


class ArrayReader(BaseReader):
    def __init__(self, domains: Mapping[str, ArrayData], settings: DataSettings, seed: int) -> None:
        super().__init__(settings, seed)
        self.domains = domains

    def task(self, source: str) -> Task:
        data, where = self._data(source), f"Domain '{source}'"
        inputs = as_array(data.inputs, where)
        task = array_task(inputs.shape, self.settings, where)
        test_labels = label_names(data.test_labels, None, where)
        labels = label_names(data.labels, len(inputs), where)
        return replace(task, classes=class_names(source, labels, test_labels))

    def read(self, name: str, task: Task) -> Contents:
        def part(inputs: ArrayLike, labels: ArrayLike | None, where: str) -> Part:
            samples = array_samples(inputs, task, where)
            return part_of(samples).labelled(label_names(labels, len(samples), where))

        data = self._data(name)
        train, test = part(data.inputs, data.labels, f"Domain '{name}'"), None
        if data.test_inputs is not None:
            test = part(data.test_inputs, data.test_labels, f"The test data of domain '{name}'")
        elif data.test_labels is not None:
            raise UserError(f"Domain '{name}' has test_labels but no test_inputs. Give both.")
        return Contents("images" if takes_images(task) else "feature vectors", train, test)

    def _data(self, name: str) -> ArrayData:
        if name not in self.domains:
            raise UserError(f"There is no domain '{name}'. Given: {listing(list(self.domains))}.")
        return self.domains[name]


def as_array(inputs: ArrayLike, where: str) -> np.ndarray:
    try:
        return np.asarray(inputs)
    except ValueError as error:
        raise UserError(f"{where}: the samples differ in shape. Give them all one.") from error


def array_task(shape: tuple[int, ...], settings: DataSettings, where: str) -> Task:
    """The task, without classes, for a source array of this shape."""
    if len(shape) == 2:
        return Task("features", (shape[1],), ())
    height, width, channels = _channels_last(np.empty((0, *shape[1:])), where).shape[1:]
    return image_task(height, width, 1 if channels == 1 else 3, settings)


def array_samples(inputs: ArrayLike, task: Task, where: str) -> Samples:
    """A view that converts rows as they are fetched, so the array is never copied whole."""
    array = as_array(inputs, where)
    if not array.ndim or not array.size:
        raise UserError(f"{where}: the array has no samples; its shape is {array.shape}.")
    chunks = (array[start : start + 256] for start in range(0, len(array), 256))
    return Mapped(array, converter(chunks, task, where))


def converter(
    chunks: Iterable[np.ndarray], task: Task, where: str
) -> Callable[[np.ndarray], np.ndarray]:
    """Checks a whole array, chunk by chunk, and returns what turns its rows into samples."""
    problems = Problems()
    low, high, start, sixteen_bit = np.inf, -np.inf, 0, False
    for chunk in chunks:
        _check_form(chunk, task, where)
        in_range = np.abs(chunk.reshape(len(chunk), -1)) <= np.finfo(np.float32).max
        for row in np.flatnonzero(~in_range.all(axis=1)):
            problems.add(f"{where}: row {start + row} holds NaN or infinity. Fill or drop it.")
        low, high = min(low, float(chunk.min())), max(high, float(chunk.max()))
        start, sixteen_bit = start + len(chunk), chunk.dtype == np.uint16
    problems.stop_if_any()
    if not takes_images(task):
        return arrange_features(task)
    scale = byte_scale(low, high, sixteen_bit, where)
    return lambda batch: fit_pixels(to_bytes(_channels_last(batch, where), scale), task)


def arrange_features(task: Task) -> Callable[[np.ndarray], np.ndarray]:
    """What turns rows, with their columns in the source's order, into samples."""
    columns = task.preprocessing.get("columns")
    # Sorted by name, so that the order in the source's file does not change the model.
    order = np.argsort(columns) if columns else slice(None)

    def arrange(batch: np.ndarray) -> np.ndarray:
        features = batch.astype(np.float32)[:, order] + np.float32(0)  # -0.0 becomes 0.0
        if task.preprocessing.get("histogram"):  # counts grow with the size of the image
            counts = np.abs(features)
            return np.sqrt(counts / counts.mean(axis=1, keepdims=True).clip(min=1e-12))
        return features

    return arrange


def label_names(labels: Any, count: int | None, where: str) -> np.ndarray:
    """Class names from a vector, a single row or column, or one-hot rows."""
    if labels is None:
        return np.full(count or 0, "")
    array = as_array(labels, where)
    if array.ndim == 2 and min(array.shape) > 1 and array.dtype.kind in "biuf":
        is_one_hot = np.isin(array, (0, 1)).all() and (array.sum(axis=1) == 1).all()
        array = array.argmax(axis=1) if is_one_hot else array
    if array.squeeze().ndim > 1 or count not in (None, array.size):
        raise UserError(
            f"{where}: the labels have shape {array.shape}. Give one label a sample"
            + (f", {count:,} in all." if count else ".")
        )
    return np.array([label_text(value) for value in array.ravel().tolist()], str)


def _check_form(chunk: np.ndarray, task: Task, where: str) -> None:
    if chunk.dtype.kind not in "biuf":
        raise UserError(f"{where}: the samples are of type {chunk.dtype}. Convert them to numbers.")
    if takes_images(task):
        _channels_last(chunk, where)
    elif chunk.shape[1:] != tuple(task.shape):
        raise UserError(
            f"{where}: a sample has shape {chunk.shape[1:]}, but the source's have "
            f"{tuple(task.shape)}. Give every domain the same features."
        )


def _channels_last(batch: np.ndarray, where: str) -> np.ndarray:
    if batch.ndim == 3:
        return batch[..., None]
    if batch.ndim == 4 and batch.shape[3] in (1, 3, 4):
        return batch
    if batch.ndim == 4 and batch.shape[1] in (1, 3, 4):
        return batch.transpose(0, 2, 3, 1)
    raise UserError(
        f"{where}: a sample has shape {batch.shape[1:]}. Give images as (N, height, width) or "
        "(N, height, width, 1, 3 or 4), or, in every domain alike, features as (N, width)."
    )
