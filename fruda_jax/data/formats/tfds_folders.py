"""Data sets that tensorflow-datasets has prepared, read without TensorFlow."""

import itertools
import struct
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fruda_jax.data.cache import Cache, LabelledRows, stamp
from fruda_jax.data.classes import label_text, listing
from fruda_jax.data.domain import Task
from fruda_jax.data.formats.optional import library_for
from fruda_jax.data.kinds import array_task, recipe_of, takes_images
from fruda_jax.data.layout.names import SPLITS, label_position
from fruda_jax.data.layout.tree import children
from fruda_jax.data.part import Part, untag
from fruda_jax.data.problems import reading
from fruda_jax.data.samples.arrays import converter
from fruda_jax.data.samples.pixels import fit_pixels
from fruda_jax.data.samples.stacks import Stack
from fruda_jax.data.settings import DataSettings
from fruda_jax.runtime.errors import UserError

TFDS_INFO = "dataset_info.json"
_WHAT = "a prepared data set"


def tfds_task(info: Path, settings: DataSettings, only: str | None = None) -> Task:
    """The task, without classes, for a prepared set, or for its split `only` alone."""
    with reading(info.parent, _WHAT):
        examples = itertools.islice(_Prepared(info.parent, settings, only).examples(), 256)
        shape = np.median([sample.shape for _, sample, _ in examples], axis=0).astype(int)
    return array_task(np.zeros((1, *shape), np.uint8), settings, str(info.parent))


def read_tfds_folder(
    info: Path, task: Task, settings: DataSettings, only: str | None = None
) -> tuple[Part, np.ndarray]:
    """Reads a prepared set, and returns its samples and the split of each."""
    folder = info.parent

    def produce() -> LabelledRows:
        with reading(folder, _WHAT):
            prepared = _Prepared(folder, settings, only)
            convert: Callable[[np.ndarray], np.ndarray] = partial(fit_pixels, task=task)
            if not (prepared.has_byte_images and takes_images(task)):
                rows = Stack((), lambda: (sample[None] for _, sample, _ in prepared.examples()))
                convert = converter(rows, task, settings, str(folder))
            for split, sample, label in prepared.examples():
                yield convert(sample[None])[0], f"{split}/{label}"

    recipe = [recipe_of(task), settings.label_column, *filter(None, [only])]
    return untag(Cache(settings).part(["tfds", recipe, stamp(children(folder))], produce))


class _Prepared:
    def __init__(self, folder: Path, settings: DataSettings, only: str | None) -> None:
        if any(b".Audio" in file.read_bytes() for file in folder.glob("features.json")):
            raise UserError(
                f"{folder}: tensorflow-datasets cannot read audio without TensorFlow. "
                "Save the clips as WAV or FLAC files in class folders."
            )
        tfds = library_for(folder, "tensorflow_datasets")
        self.folder, self.only = folder, only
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
                f"{folder}: cannot tell which of its features ({listing(names)}) holds the "
                "samples. Prepare the data set with supervised_keys."
            )
        self.input, feature = inputs[0], info.features[inputs[0]]
        self.has_byte_images = isinstance(feature, kinds.Image) and feature.np_dtype == np.uint8
        self.class_names = getattr(info.features[self.label], "names", None) if self.label else None

    def examples(self) -> Iterator[tuple[str, np.ndarray, str]]:
        """Yields each example's split, input and class name.

        A split with an unusual name, such as `extra`, counts as training data.
        """
        for name in [self.only] if self.only else sorted(self.builder.info.splits):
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
