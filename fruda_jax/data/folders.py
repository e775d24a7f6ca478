"""A user's own data: images, audio, tables, lists or prepared tensorflow-datasets folders."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fruda_jax.data.base import BaseReader
from fruda_jax.data.classes import class_names, listing
from fruda_jax.data.domain import Task
from fruda_jax.data.formats.audio import AUDIO_SUFFIXES
from fruda_jax.data.formats.images import IMAGE_SUFFIXES, takes_images
from fruda_jax.data.formats.tfds_folders import read_tfds_folder, tfds_task
from fruda_jax.data.layout import TABLE_SUFFIXES, TFDS_INFO, data_root, domain_entries
from fruda_jax.data.media import (
    Entry,
    is_tested,
    media_contents,
    split_contents,
    task_for_audio,
    task_for_images,
)
from fruda_jax.data.part import Contents
from fruda_jax.data.tables import read_tables, table_task
from fruda_jax.errors import UserError


class FoldersReader(BaseReader):
    mel_bands = 32

    def entries(self, name: str) -> list[Entry]:
        root = data_root(self.settings, self.cache, "each domain's files in ROOT/DOMAIN/")
        return domain_entries(root, name, self.settings)

    def task(self, source: str) -> Task:
        entries = self.entries(source)
        files, form = [entry.path for entry in entries], _form(source, entries)
        if form in ("images", "audio"):
            if form == "images":
                task = task_for_images(files, self.settings, self.cache)
            else:
                task = task_for_audio(files, self.mel_bands, self.cache)
            labels = np.array([entry.label for entry in entries], str)
            tested = is_tested([entry.split for entry in entries])
            return replace(task, classes=class_names(source, labels[~tested], labels[tested]))
        first = min(entries, key=lambda entry: entry.split != "train").path
        task = (tfds_task if form == "tfds" else table_task)(first, self.settings)
        _, train, test = self.read(source, task)
        return replace(task, classes=class_names(source, train.labels, test.labels if test else []))

    def read(self, name: str, task: Task) -> Contents:
        entries = self.entries(name)
        form = _form(name, entries)
        wanted = "images" if takes_images(task) else "audio" if task.kind == "audio" else "rows"
        if form == "tfds":
            return split_contents(wanted, *read_tfds_folder(entries[0].path, task, self.settings))
        if form == "tables" and wanted != "audio":
            return split_contents(wanted, *read_tables(entries, task, self.settings))
        if form != wanted:
            raise UserError(
                f"Domain '{name}' holds {form}, but the source holds {wanted}. "
                "Give every domain the same kind of data."
            )
        return media_contents(entries, task, self.cache)


def _form(name: str, entries: Sequence[Entry]) -> str:
    if entries[0].path.name == TFDS_INFO:
        return "tfds"
    if entries[0].path.suffix.lower() in TABLE_SUFFIXES:
        return "tables"
    images, sounds = (
        [str(entry.path) for entry in entries if entry.path.suffix.lower() in suffixes]
        for suffixes in (IMAGE_SUFFIXES, AUDIO_SUFFIXES)
    )
    if images and sounds:
        raise UserError(
            f"Domain '{name}' holds both images and audio. Remove one kind, such as "
            f"{listing(min(images, sounds, key=len))}."
        )
    return "audio" if sounds else "images"
