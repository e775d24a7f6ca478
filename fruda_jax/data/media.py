"""Decodes lists of image or sound files into the cache."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fruda_jax.data.cache import Cache, LabelledRows, stamp
from fruda_jax.data.domain import Task
from fruda_jax.data.formats import audio, images
from fruda_jax.data.names import Split
from fruda_jax.data.part import Contents, Part
from fruda_jax.data.problems import Problems
from fruda_jax.data.settings import DataSettings
from fruda_jax.errors import UserError

MEDIA_SUFFIXES = images.IMAGE_SUFFIXES | audio.AUDIO_SUFFIXES


class Entry(NamedTuple):
    path: Path
    label: str = ""
    split: Split = "train"


@dataclass(frozen=True)
class _ImageFiles:
    """Decoded when fetched: the backbone reads each once, so caching the pixels would be waste."""

    files: Sequence[Path]
    task: Task

    def __len__(self) -> int:
        return len(self.files)

    def __getitem__(self, rows: np.ndarray, /) -> np.ndarray:
        batch = [images.read_image(self.files[row], self.task) for row in rows]
        return np.array(batch, np.uint8).reshape(len(rows), *images.pixel_shape(self.task))


def read_media(files: Sequence[Path], task: Task, cache: Cache) -> Part:
    read = audio.read_audio if task.kind == "audio" else images.read_image

    def produce() -> LabelledRows:
        problems = Problems()
        for file in files:
            with problems.collect():
                yield read(file, task), ""
        problems.stop_if_any()

    if "backbone" in task.preprocessing:
        part = cache.part(["crops", images.pixel_shape(task), stamp(files)], produce, keep=False)
        return replace(part, samples=_ImageFiles(files, task))
    return cache.part([task.kind, task.shape, task.preprocessing, stamp(files)], produce)


def media_contents(entries: Sequence[Entry], task: Task, cache: Cache, what: str = "") -> Contents:
    part = read_media([entry.path for entry in entries], task, cache)
    what = what or ("sound clips" if task.kind == "audio" else "images")
    return split_contents(
        what, part.labelled([e.label for e in entries]), [e.split for e in entries]
    )


def split_contents(what: str, part: Part, splits: Sequence[str] | np.ndarray) -> Contents:
    tested = is_tested(splits)
    if not tested.any():
        return Contents(what, part)
    return Contents(what, part.take(np.flatnonzero(~tested)), part.take(np.flatnonzero(tested)))


def is_tested(splits: Sequence[str] | np.ndarray) -> np.ndarray:
    """A validation split is the test split if there is no other. A lone split is trained on."""
    names = np.asarray(splits, str)
    tested = names == ("test" if "test" in names else "validation")
    return tested & ~tested.all()


def task_for_images(files: Sequence[Path], settings: DataSettings, cache: Cache) -> Task:
    sizes = _survey("sizes", files, images.image_size, cache)
    height, width = np.median(sizes, axis=0).astype(int).tolist() if len(sizes) else (32, 32)
    task = images.image_task(height, width, 3, settings)
    if task.kind == "image" and not _survey("colour", files, images.has_colour, cache).any():
        return replace(task, shape=(*task.shape[:2], 1))
    return task


def task_for_audio(files: Sequence[Path], bands: int, cache: Cache) -> Task:
    wide = _survey("band", files, lambda file: audio.is_wideband(*audio.read_wave(file)), cache)
    rate = 16000 if 4 * wide.sum() > len(wide) else 8000
    return Task("audio", (32, bands, 1), (), {"sample_rate": rate})


def _survey(
    what: str, files: Sequence[Path], measure: Callable[[Path], object], cache: Cache
) -> np.ndarray:
    def produce() -> LabelledRows:
        for file in files:
            with suppress(UserError):  # reported with all the others when the domain is opened
                yield np.asarray(measure(file)), ""

    part = cache.part([what, stamp(files)], produce)
    return part.samples[np.arange(len(part))]
