"""Works out a source's task from its files, and reads any files by a task."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fruda_jax import frontends
from fruda_jax.data.cache import Cache
from fruda_jax.data.classes import listing
from fruda_jax.data.domain import Task
from fruda_jax.data.formats import holds
from fruda_jax.data.formats.tfds_folders import TFDS_INFO, read_tfds_folder, tfds_task
from fruda_jax.data.kinds import array_task, kind_of, noun_of, takes_images
from fruda_jax.data.layout.names import Entry
from fruda_jax.data.part import Contents, Part, join
from fruda_jax.data.problems import Problems
from fruda_jax.data.samples import media, tables, windows
from fruda_jax.data.samples.array_files import open_arrays, open_pairs
from fruda_jax.data.samples.documents import are_documents, is_text_file
from fruda_jax.data.samples.pixels import pixel_shape
from fruda_jax.data.settings import DataSettings
from fruda_jax.errors import UserError


class Read(NamedTuple):
    part: Part
    splits: np.ndarray
    own: dict[str, Any]  # see Domain.own

    def contents(self, what: str) -> Contents:
        tested = is_tested(self.splits)
        if not tested.any():
            return Contents(what, self.part, None, self.own)
        train, test = (self.part.take(np.flatnonzero(rows)) for rows in (~tested, tested))
        return Contents(what, train, test, self.own)


def is_tested(splits: Sequence[str] | np.ndarray) -> np.ndarray:
    """A validation split is the test split if there is no other. A lone split is trained on."""
    names = np.asarray(splits, str)
    tested = names == ("test" if "test" in names else "validation")
    return tested & ~tested.all()


def task_for_files(
    entries: Sequence[Entry], site: str, settings: DataSettings, bands: int = 32
) -> Task:
    """Without classes. `bands` are those of a spectrogram."""
    files, cache = [entry.path for entry in entries], Cache(settings)
    first = min(entries, key=lambda entry: entry.split != "train")
    if first.path.name == TFDS_INFO:
        return tfds_task(first.path, settings)
    held = _media_held(site, files)
    if held == "audio":
        return media.task_for_audio(files, bands, settings, cache)
    if held == "images" or not any(map(holds, files)):
        return media.task_for_images(files, settings, cache)
    if are_documents(entries, is_domain=True):
        if settings.kind not in ("auto", "text"):
            raise UserError(f"The source holds texts, but data.kind is {settings.kind}. Unset it.")
        return frontends.task_for("text", (), settings)
    if holds(first.path) == "table":
        own = sorted((e for e in entries if holds(e.path) == "table"), key=lambda e: e != first)
        if settings.kind == "series" and _are_several_a_folder(own) and all(e.label for e in own):
            return tables.task_for_series_files(first.path, settings)
        return tables.task_for_tables(own, site, settings)
    if _are_single_arrays(entries, settings):
        return array_task(media.single_array(first.path)[None], settings, str(first.path))
    with open_pairs(first.path, first.split, settings) as pairs:
        batch = next(next(iter(pairs.values()))[0].chunks())
    return array_task(batch, settings, str(first.path))


def read_files(
    entries: Sequence[Entry], task: Task, settings: DataSettings, site: str | None = None
) -> Read:
    """Files of one sample come first. With no `site`, the rows of every site are read."""
    if entries[0].path.name == TFDS_INFO:
        return Read(*read_tfds_folder(entries[0].path, task, settings), {})
    held = "" if site is None else _media_held(site, [entry.path for entry in entries])
    if held not in ("", noun_of(task), kind_of(task)):
        raise UserError(
            f"Domain '{site}' holds {held}, but the source holds {noun_of(task)}. "
            "Give every domain the same kind of data."
        )
    has_documents = kind_of(task) == "text" and are_documents(entries, site is not None)
    problems = Problems()
    singles: list[Entry] = []
    others: list[Entry] = []
    for entry in entries:
        with problems.collect():
            is_single = (has_documents and is_text_file(entry.path)) or _is_single(entry, task)
            (singles if is_single else others).append(entry)
    files, own = [entry.path for entry in singles], {}
    if task.frontend and takes_images(task):
        spans = [media.span_of_files(files, Cache(settings))] if files else []
        spans += [tables.span_of_arrays(e, settings) for e in others if holds(e.path) == "arrays"]
        window = windows.window_for(windows.merged(spans), task.preprocessing.get("window"))
        task = task.at_site(own := {"window": list(window)})
    found = []
    if singles:
        with problems.collect():
            part = media.read_media(files, task, settings).labelled([e.label for e in singles])
            found.append((part, np.array([entry.split for entry in singles])))
    for entry in others:
        with problems.collect():
            found.append(tables.read_table(entry, task, settings, site))
    problems.stop_if_any()
    return Read(join([part for part, _ in found]), np.concatenate([s for _, s in found]), own)


def _media_held(name: str, files: Sequence[Path]) -> str:
    held = list(map(holds, files))
    images, sounds = (
        [str(file) for file, own in zip(files, held, strict=True) if own == holding]
        for holding in ("image", "sound")
    )
    if images and sounds:
        raise UserError(
            f"Domain '{name}' holds both images and audio. Remove one kind, such as "
            f"{listing(min(images, sounds, key=len))}."
        )
    return "audio" if sounds else "images" if images else ""


def _shape(path: Path) -> tuple[int, ...]:
    with open_arrays(path) as arrays:
        return arrays["x"].shape


def _are_several_a_folder(entries: Sequence[Entry]) -> bool:
    """One file for each class or split holds many samples; several hold one each."""
    return len(entries) > len({(entry.label, entry.split) for entry in entries})


def _are_single_arrays(entries: Sequence[Entry], settings: DataSettings) -> bool:
    if any(entry.path.suffix.lower() != ".npy" or entry.labels_file for entry in entries):
        return False
    if not _are_several_a_folder(entries):
        return False
    shape = _shape(entries[0].path)
    if len(shape) == 3:
        return shape[2] < min(shape[:2]) or shape[0] in (1, 3, 4) or shape[0] == shape[1]
    return len(shape) == 1 or (len(shape) == 2 and settings.kind != "table")


def _is_single(entry: Entry, task: Task) -> bool:
    """Whether a file is one sample, and not a table or an array of them."""
    path, kind = entry.path, kind_of(task)
    if holds(path) != "arrays":
        if kind in ("table", "series", "text"):
            return bool(task.preprocessing.get("series_a_file"))
        return holds(path) != "table"
    if path.suffix.lower() != ".npy" or entry.labels_file or not task.frontend:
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
