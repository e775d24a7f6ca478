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
from fruda_jax.data.problems import Problems, note
from fruda_jax.data.samples import media, tables, windows
from fruda_jax.data.samples.array_files import open_pairs
from fruda_jax.data.samples.documents import are_documents, is_text_file
from fruda_jax.data.samples.singles import are_several_a_folder, are_single_arrays, is_single
from fruda_jax.data.settings import DataSettings
from fruda_jax.runtime.errors import UserError


class Read(NamedTuple):
    """The samples that were read from files, with each one's split."""

    part: Part
    splits: np.ndarray
    own: dict[str, Any]  # see Domain.own

    def contents(self, what: str) -> Contents:
        tested, is_training = is_tested(self.splits), self.splits == "train"
        if not tested.any():
            return Contents(what, self.part, None, self.own, is_training)
        train, test = (self.part.take(np.flatnonzero(rows)) for rows in (~tested, tested))
        return Contents(what, train, test, self.own, is_training[~tested])


def is_tested(splits: Sequence[str] | np.ndarray) -> np.ndarray:
    """Which samples are for testing, given each one's split.

    A validation split serves as the test split if there is no other. A lone split is trained on.
    """
    names = np.asarray(splits, str)
    tested = names == ("test" if "test" in names else "validation")
    return tested & ~tested.all()


def task_for_files(
    entries: Sequence[Entry], site: str, settings: DataSettings, bands: int = 32
) -> Task:
    """The task, without classes, for a source's files. `bands` counts a spectrogram's mel bands."""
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
            raise UserError(
                f"The source holds texts, but data.kind is {settings.kind}. Leave data.kind unset."
            )
        return frontends.task_for("text", (), settings)
    if holds(first.path) == "table":
        own = sorted((e for e in entries if holds(e.path) == "table"), key=lambda e: e != first)
        if settings.kind == "series" and are_several_a_folder(own) and all(e.label for e in own):
            return tables.task_for_series_files(first.path, settings)
        if settings.kind == "auto" and are_several_a_folder(own) and all(e.label for e in own):
            note(
                f"Domain '{site}': each row of its {len(own):,} tables is read as one sample. If "
                "each table is one recording, set data.kind=series."
            )
        return tables.task_for_tables(own, site, settings)
    if are_single_arrays(entries, settings):
        task = array_task(media.single_array(first.path)[None], settings, str(first.path))
        is_usual = first.path.suffix.lower() == ".npy"
        return task if is_usual else task.at_site({"array_a_file": True})
    with open_pairs(first.path, first.split, settings) as pairs:
        batch = next(next(iter(pairs.values()))[0].chunks())
    return array_task(batch, settings, str(first.path))


def read_files(
    entries: Sequence[Entry], task: Task, settings: DataSettings, site: str | None = None
) -> Read:
    """Reads the entries' samples, starting with the files that hold one sample each.

    With no `site`, the rows of every site are read.
    """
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
            is_one = (has_documents and is_text_file(entry.path)) or is_single(entry, task)
            (singles if is_one else others).append(entry)
    files, own = [entry.path for entry in singles], {}
    if task.frontend and takes_images(task):
        spans = [media.span_of_files(files, Cache(settings))] if files else []
        arrays = [entry for entry in others if holds(entry.path) == "arrays"]
        spans += [tables.span_of_arrays(entry, task, settings) for entry in arrays]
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
