"""Turns the rows of an array into a task's raw samples."""

from collections.abc import Callable
from functools import partial

import numpy as np

from fruda_jax.data.classes import composed, label_text
from fruda_jax.data.columns.encoding import canonical
from fruda_jax.data.domain import Task
from fruda_jax.data.first_release.pixels import usual_window
from fruda_jax.data.kinds import channels_last, kind_of, takes_images
from fruda_jax.data.problems import Problems
from fruda_jax.data.rows import objects
from fruda_jax.data.samples import windows
from fruda_jax.data.samples.pixels import fit_pixels, pixel_shape
from fruda_jax.data.samples.spectrogram import log_mel, resampled
from fruda_jax.data.samples.stacks import Stack
from fruda_jax.data.settings import DataSettings
from fruda_jax.runtime.errors import UserError

Convert = Callable[[np.ndarray], np.ndarray]


def converter(stack: Stack, task: Task, settings: DataSettings, where: str) -> Convert:
    """Checks a whole array, chunk by chunk, and returns a function from its rows to samples."""
    kind = kind_of(task)
    if kind == "text":
        return partial(_texts, where=where)
    _check_values(stack, where, has_gaps=bool(task.frontend) and kind in ("table", "series"))
    if takes_images(task):
        window, bands = _window(stack, task, where), pixel_shape(task)[2]
        return lambda batch: fit_pixels(
            windows.to_bytes(channels_last(batch, where, bands), window), task, where
        )
    if kind == "series":
        return partial(as_series, task=task, where=where)

    def convert(batch: np.ndarray) -> np.ndarray:
        if kind == "audio" and batch.ndim == 2:
            return as_sounds([(wave, settings.sample_rate) for wave in batch], task)
        if settings.kind == "table":
            batch = batch.reshape(len(batch), np.prod(batch.shape[1:], dtype=int))
        if batch.shape[1:] != tuple(task.shape) or (kind == "audio" != task.kind):
            wanted = "samples are waveforms" if kind == "audio" else f"have {tuple(task.shape)}"
            raise UserError(
                f"{where}: a sample has shape {batch.shape[1:]}, but the source's {wanted}. "
                "Give every domain the same features."
            )
        return arrange_features(task)(batch)

    return convert


def arrange_features(task: Task) -> Convert:
    """A function that turns rows, with their columns in the source's order, into samples."""
    # Version 0.1 listed the columns in the file's order, and gave them to the model by name.
    columns = None if task.frontend else task.preprocessing.get("columns")
    order = np.argsort(columns) if columns else slice(None)

    def arrange(batch: np.ndarray) -> np.ndarray:
        features = canonical(batch[:, order])
        if task.preprocessing.get("histogram"):  # counts grow with the size of the image
            counts = np.abs(features)
            return np.sqrt(counts / counts.mean(axis=1, keepdims=True).clip(min=1e-12))
        return features

    return arrange


def as_series(batch: np.ndarray, task: Task, where: str) -> np.ndarray:
    """The batch as (N, time, channels), with missing values interpolated linearly."""
    length, channels = task.preprocessing["series_shape"]
    series = batch[..., None] if batch.ndim == 2 else batch
    if series.ndim == 3 and series.shape[2] != channels:
        series = series.swapaxes(1, 2)
    if series.ndim != 3 or series.shape[2] != channels:
        raise UserError(
            f"{where}: a sample has shape {batch.shape[1:]}, but the source's series have "
            f"{(length, channels)}. Give every domain the same channels."
        )
    series = canonical(series)
    for row, channel in zip(*np.nonzero(np.isnan(series).any(axis=1)), strict=True):
        values = series[row, :, channel]
        steps = np.flatnonzero(~np.isnan(values))
        values[:] = np.interp(np.arange(len(values)), steps, values[steps]) if len(steps) else 0
    return series


def as_sounds(clips: list[tuple[np.ndarray, int]], task: Task) -> np.ndarray:
    """Turns (mono wave, sample rate) pairs into spectrograms, or into waves at the task's rate."""
    waves = [(np.asarray(wave, float), rate) for wave, rate in clips]
    if task.kind == "audio":
        return np.array([log_mel(*clip, task) for clip in waves], np.float32).reshape(
            -1, *task.shape
        )
    rate = task.preprocessing["sample_rate"]
    return objects(resampled(*clip, rate).astype(np.float32) for clip in waves)


def _texts(batch: np.ndarray, where: str) -> np.ndarray:
    if batch.dtype.kind not in "USOT" or batch.size != len(batch):
        raise UserError(f"{where}: the source holds text. Give one string per sample.")
    return objects(composed(label_text(cell)) for cell in batch.ravel().tolist())


def _check_values(stack: Stack, where: str, has_gaps: bool) -> None:
    problems, start = Problems(), 0
    for chunk in stack.chunks():
        if chunk.dtype.kind not in "biuf":
            raise UserError(
                f"{where}: the samples are of type {chunk.dtype}. Convert them to numbers."
            )
        if chunk.dtype.kind == "f":
            is_bad = np.abs(chunk) > np.finfo(np.float32).max
            is_bad = is_bad if has_gaps else is_bad | np.isnan(chunk)
            what = "infinity" if has_gaps else "NaN or infinity"
            for row in np.flatnonzero(is_bad.reshape(len(chunk), -1).any(axis=1)):
                problems.add(
                    f"{where}: row {start + row} holds {what}. Replace those values, or drop the "
                    "row."
                )
        start += len(chunk)
    problems.stop_if_any()


def span_of_stack(stack: Stack, task: Task, where: str) -> windows.Span | None:
    chunks, bands = (c for c in stack.chunks() if c.dtype.kind in "biuf"), pixel_shape(task)[2]
    return windows.merged(windows.span_of(channels_last(c, where, bands)) for c in chunks)


def _window(stack: Stack, task: Task, where: str) -> windows.Window:
    dtype = next(stack.chunks()).dtype
    if task.frontend and dtype != np.uint8:
        stored = task.preprocessing.get("window")
        return stored or windows.window_for(span_of_stack(stack, task, where))
    extremes = np.array([(chunk.min(), chunk.max()) for chunk in stack.chunks()], float)
    return usual_window(extremes.min(), extremes.max(), dtype == np.uint16, where)
