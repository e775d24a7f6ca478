"""New files and arrays, preprocessed just as the training samples were."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from fruda_jax.data.arrays import array_samples
from fruda_jax.data.cache import Cache
from fruda_jax.data.domain import Samples, Task
from fruda_jax.data.formats.array_files import ARRAY_SUFFIXES
from fruda_jax.data.formats.audio import AUDIO_SUFFIXES
from fruda_jax.data.formats.images import IMAGE_SUFFIXES, takes_images
from fruda_jax.data.layout import TABLE_SUFFIXES, UNSUPPORTED_SUFFIXES
from fruda_jax.data.media import Entry, read_media
from fruda_jax.data.part import Part, join, part_of
from fruda_jax.data.problems import Problems
from fruda_jax.data.settings import DataSettings
from fruda_jax.data.tables import read_table
from fruda_jax.data.tree import is_litter, walk
from fruda_jax.errors import UserError


def read_for_prediction(
    paths: Sequence[Path], task: Task, settings: DataSettings
) -> tuple[list[str], Samples]:
    """Names and samples of files and folders. A table's rows are PATH:1, PATH:2 and so on."""
    problems = Problems()
    files: list[Path] = []
    for path in paths:
        with problems.collect():
            files += _files(Path(path), task)
    tables = [file for file in files if _is_table(file, task)]
    media = [file for file in files if not _is_table(file, task)]
    names, parts = [str(file) for file in media], []
    if media:
        with problems.collect():
            parts.append(read_media(media, task, Cache(settings)))
    for file in tables:
        with problems.collect():
            parts.append(read_table(Entry(file), task, settings)[0])
            names += [f"{file}:{row}" for row in range(1, len(parts[-1]) + 1)]
    problems.stop_if_any()
    if not parts:
        raise UserError("There is nothing to label. Name some files or folders.")
    return names, _encoder_inputs(join(parts), task, settings)


def samples_from_arrays(inputs: ArrayLike, task: Task, settings: DataSettings) -> Samples:
    """Images or features in any form that ArrayData takes; for audio, ready spectrograms."""
    samples = array_samples(inputs, task, "The inputs")
    if "backbone" not in task.preprocessing:
        return samples
    return _encoder_inputs(part_of(samples), task, settings)


def _encoder_inputs(part: Part, task: Task, settings: DataSettings) -> Samples:
    if "backbone" not in task.preprocessing:
        return part.samples
    from fruda_jax.frontends.resnet import embed

    return embed(part, np.arange(len(part)), task, settings, "the inputs")


def _is_table(file: Path, task: Task) -> bool:
    if takes_images(task):
        return file.suffix.lower() in ARRAY_SUFFIXES
    return task.kind != "audio"


def _files(path: Path, task: Task) -> list[Path]:
    if not path.exists():
        raise UserError(f"{path}: there is no such file or folder. Check the path.")
    if not path.is_dir():
        return [] if is_litter(path.name) else [path]
    what, suffixes = "tables", TABLE_SUFFIXES
    if takes_images(task):
        what, suffixes = "images", IMAGE_SUFFIXES | UNSUPPORTED_SUFFIXES
    elif task.kind == "audio":
        what, suffixes = "audio", AUDIO_SUFFIXES | UNSUPPORTED_SUFFIXES
    inside = list(walk(path))
    files = [file for file in inside if file.suffix.lower() in suffixes]
    if not files and takes_images(task):
        files = [file for file in inside if file.suffix.lower() in ARRAY_SUFFIXES]
    if not files:
        raise UserError(f"{path}: holds no {what}, which this model takes. Name another folder.")
    return files
