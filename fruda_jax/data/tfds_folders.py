"""Data sets that tensorflow-datasets has prepared, read without TensorFlow."""

import itertools
import struct
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fruda_jax.data.array_files import untag
from fruda_jax.data.arrays import array_task, converter
from fruda_jax.data.audio import is_wideband, log_mel
from fruda_jax.data.cache import Cache, LabelledRows, stamp
from fruda_jax.data.classes import label_text, listing
from fruda_jax.data.domain import Task
from fruda_jax.data.images import fit_pixels, takes_images
from fruda_jax.data.media import audio_task
from fruda_jax.data.names import SPLITS, label_position
from fruda_jax.data.part import Part
from fruda_jax.data.problems import reading
from fruda_jax.data.settings import DataSettings
from fruda_jax.data.tree import children
from fruda_jax.errors import UserError

_WHAT = "a prepared data set"


def tfds_task(info: Path, settings: DataSettings) -> Task:
    with reading(info.parent, _WHAT):
        prepared = _Prepared(info.parent, settings)
        inputs = (sample for _, sample, _ in itertools.islice(prepared.examples(), 256))
        if prepared.sample_rate:
            return audio_task([is_wideband(wave, prepared.sample_rate) for wave in inputs])
        shape = np.median([sample.shape for sample in inputs], axis=0).astype(int).tolist()
        return array_task((0, *shape), settings, str(info.parent))


def read_tfds_folder(info: Path, task: Task, settings: DataSettings) -> tuple[Part, np.ndarray]:
    folder = info.parent

    def produce() -> LabelledRows:
        with reading(folder, _WHAT):
            prepared = _Prepared(folder, settings)
            rate = prepared.sample_rate
            if bool(rate) != (task.kind == "audio"):
                raise UserError(
                    f"{folder}: holds another kind of data than the source. Replace it."
                )
            if not rate and not (prepared.has_byte_images and takes_images(task)):
                rows = (sample[None] for _, sample, _ in prepared.examples())
                convert = converter(rows, task, str(folder))
            else:
                convert = partial(fit_pixels, task=task)
            for split, sample, label in prepared.examples():
                fitted = (
                    log_mel(sample.astype(float), rate, task) if rate else convert(sample[None])[0]
                )
                yield fitted, f"{split}/{label}"

    recipe = [task.kind, task.shape, task.preprocessing, settings.label_column]
    return untag(Cache(settings).part(["tfds", recipe, stamp(children(folder))], produce))


class _Prepared:
    def __init__(self, folder: Path, settings: DataSettings) -> None:
        import tensorflow_datasets as tfds

        self.folder = folder
        self.builder = tfds.builder_from_directory(str(folder))
        info, kinds = self.builder.info, tfds.features
        names = list(info.features.keys())
        supervised = info.supervised_keys or (None, None)
        label = label_position(names, settings.label_column or supervised[1] or "", folder)
        self.label = None if label is None else names[label]
        inputs = [n for n in names if n != self.label and info.features[n].shape not in ((), None)]
        if supervised[0] in inputs:
            inputs = [supervised[0]]
        if len(inputs) != 1:
            raise UserError(
                f"{folder}: cannot tell the samples among its features ({listing(names)}). "
                "Prepare it with supervised_keys."
            )
        self.input, feature = inputs[0], info.features[inputs[0]]
        self.has_byte_images = isinstance(feature, kinds.Image) and feature.np_dtype == np.uint8
        self.sample_rate = feature.sample_rate if isinstance(feature, kinds.Audio) else 0
        if self.sample_rate is None:
            raise UserError(f"{folder}: its audio has no sample_rate. Prepare it with one.")
        self.class_names = getattr(info.features[self.label], "names", None) if self.label else None

    def examples(self) -> Iterator[tuple[str, np.ndarray, str]]:
        """Split, input and class name. Splits with other names, such as `extra`, are trained on."""
        for name in sorted(self.builder.info.splits):
            for example in self._records(name):
                label = np.asarray(example[self.label]).item() if self.label else None
                if self.class_names and label is not None:
                    label = self.class_names[label] if label >= 0 else None
                yield SPLITS.get(name, "train"), np.asarray(example[self.input]), label_text(label)

    def _records(self, split: str) -> Iterator[dict[str, Any]]:
        info = self.builder.info
        if info.file_format and info.file_format.value != "tfrecord":
            yield from self.builder.as_data_source(split)
            return
        # The library needs TensorFlow for these, but a record is only a length, data and two CRCs.
        for name in info.splits[split].filenames:
            with (self.folder / name).open("rb") as file:
                while head := file.read(12):
                    (length,) = struct.unpack("<Q4x", head)
                    record = file.read(length + 4)
                    if len(record) < length + 4:
                        raise ValueError(f"{name} is truncated")
                    yield info.features.deserialize_example_np(record[:length])
