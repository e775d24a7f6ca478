"""Files that hold one sample each: images, sounds, texts and single arrays."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from PIL import ExifTags, Image

from fruda_jax import frontends
from fruda_jax.data.cache import Cache, LabelledRows, stamp
from fruda_jax.data.columns.encoding import encode
from fruda_jax.data.columns.schema import Schema, known_columns
from fruda_jax.data.columns.table import open_table
from fruda_jax.data.domain import Task
from fruda_jax.data.first_release import pixels as first_pixels
from fruda_jax.data.formats import format_of, holds, images, sound, suffixes
from fruda_jax.data.kinds import channels_last, image_task, kind_of, recipe_of, takes_images
from fruda_jax.data.layout.entries import UNSUPPORTED_SUFFIXES
from fruda_jax.data.part import Part, part_of
from fruda_jax.data.problems import Problems, reading
from fruda_jax.data.rows import Computed, objects
from fruda_jax.data.samples import windows
from fruda_jax.data.samples.array_files import open_arrays
from fruda_jax.data.samples.arrays import as_sounds, converter
from fruda_jax.data.samples.documents import read_document
from fruda_jax.data.samples.pixels import fit_image, opaque, pixel_shape
from fruda_jax.data.samples.spectrogram import is_wideband
from fruda_jax.data.samples.stacks import stack_of
from fruda_jax.data.settings import DataSettings, reading_options
from fruda_jax.runtime.errors import UserError


def read_media(files: Sequence[Path], task: Task, settings: DataSettings) -> Part:
    def produce() -> LabelledRows:
        problems = Problems()
        for file in files:
            with problems.collect():
                yield read_sample(file, task, settings), ""
        problems.stop_if_any()

    key = ["media", recipe_of(task), reading_options(settings), stamp(files)]
    if kind_of(task) == "text":
        part = part_of(objects(text for text, _ in produce()))
    elif kind_of(task) == "table" or task.kind in ("image", "audio"):
        part = Cache(settings).part(key, produce)
    else:  # a front end reads each once and keeps its own result, so a copy would be waste
        shape = pixel_shape(task) if takes_images(task) else None
        decoded = Computed(
            len(files), lambda at: read_sample(files[at], task, settings), shape, np.uint8
        )
        part = replace(Cache(settings).part(key, produce, keep=False), samples=decoded)
    return part.named(lambda row: str(files[row]))


def read_sample(path: Path, task: Task, settings: DataSettings) -> Any:
    if takes_images(task):
        with reading(path, "an image"):
            image = _picture(path) if task.frontend else first_pixels.open_image(path)
            return fit_image(image, task, str(path))
    if kind_of(task) == "text":
        return read_document(path, settings)
    if kind_of(task) == "audio" and holds(path) != "arrays":
        return as_sounds([_decoded(path, "sound")], task)[0]
    if holds(path) != "arrays" and (schema := Schema.of(task)):
        rows = encode(open_table(path, settings, known_columns(task)), schema, settings, {})
        batch = np.concatenate([block.samples for block in rows])[None]
    else:
        batch = single_array(path)[None]
    return converter(stack_of(batch), task, settings, str(path))(batch)[0]


def single_array(path: Path) -> np.ndarray:
    with open_arrays(path) as arrays:
        return next(iter(arrays.values())).whole()


def span_of_files(files: Sequence[Path], cache: Cache) -> windows.Span | None:
    def span(file: Path) -> windows.Span | None:
        if _is_everyday(file):
            return None
        image = _picture(file)
        return None if isinstance(image, Image.Image) else windows.span_of(image[None])

    return windows.merged(_survey("spans", files, span, cache))


def task_for_images(files: Sequence[Path], settings: DataSettings, cache: Cache) -> Task:
    shapes = np.array(_survey("shapes", files, _shape, cache) or [(32, 32, 3)])
    height, width = np.median(shapes[:, :2], axis=0).astype(int).tolist()
    bands = int(np.bincount(shapes[:, 2]).argmax())
    task = image_task(height, width, 3 if bands == 1 else bands, settings)
    is_everyday = task.frontend == "pixels" and bands in (1, 3)
    if is_everyday and not any(_survey("has colour", files, _has_colour, cache)):
        return replace(task, shape=(*task.shape[:2], 1))
    return task


def task_for_audio(files: Sequence[Path], bands: int, settings: DataSettings, cache: Cache) -> Task:
    if settings.kind not in ("auto", "audio"):
        raise UserError(
            f"The source holds audio, but data.kind is {settings.kind}. Leave data.kind at auto."
        )
    task = frontends.task_for("audio", (), settings)
    if task.kind != "audio":
        return task
    wide = _survey("is wide", files, lambda file: is_wideband(*_decoded(file, "sound")), cache)
    rate = 16000 if 4 * sum(wide) > len(wide) else 8000
    return replace(task, shape=(32, bands, 1), preprocessing={"sample_rate": rate})


def _decoded(path: Path, holding: Any) -> Any:
    # Both fallbacks go by the contents, so a file that is named outright may have any suffix.
    found = format_of(path) or (sound.FORMAT if holding == "sound" else images.FORMAT)
    if found.holds != holding or path.suffix.lower() in UNSUPPORTED_SUFFIXES:
        raise UserError(
            f"{path}: is not of a supported {holding} type. Convert it to one of: "
            f"{', '.join(suffixes(holding))}."
        )
    with reading(path, "audio" if holding == "sound" else "an image"):
        return found.open(path)


def _picture(path: Path) -> Image.Image | np.ndarray:
    if holds(path) == "arrays":
        return channels_last(single_array(path)[None], str(path))[0]
    return _decoded(path, "image")


def _is_everyday(path: Path) -> bool:
    """Whether a file is an ordinary 8-bit image.

    Only the header is read, which saves decoding every photograph again.
    """
    if format_of(path) is not images.FORMAT:
        return False
    with images.opened(path) as image:
        return not images.is_deep(image)


def _shape(path: Path) -> tuple[int, ...]:
    if _is_everyday(path):
        with images.opened(path) as opened:
            on_its_side = opened.getexif().get(ExifTags.Base.Orientation) in (5, 6, 7, 8)
            return (*(opened.size if on_its_side else opened.size[::-1]), 3)
    image = _picture(path)
    if not isinstance(image, Image.Image):
        return image.shape
    # A TIFF's fourth band is often called alpha when it is infrared. Real alpha is mostly 0 or 255.
    is_band = image.mode == "RGBA" and np.isin(np.asarray(image)[..., 3], (0, 255)).mean() < 0.5
    return image.height, image.width, 3 + bool(is_band)


def _has_colour(path: Path) -> bool:
    image = _picture(path)
    pixels = np.atleast_3d(np.asarray(opaque(image))) if isinstance(image, Image.Image) else image
    return pixels.shape[2] > 1 and bool((pixels != pixels[..., :1]).any())


def _survey(what: str, files: Sequence[Path], measure: Callable[[Path], Any], cache: Cache) -> Any:
    """Measures each file, and caches the results. Unreadable files are skipped."""

    def compute() -> list[Any]:
        found = []
        for file in files:
            # A bad file is reported with all the others when the domain is opened.
            with suppress(UserError), reading(file, what):
                found.append(measure(file))
        return found

    return cache.value([what, stamp(files)], compute)
