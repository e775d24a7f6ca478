"""The Digits benchmark: five data sets, each read in the form in which it is published."""

import logging
import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from fruda_jax.data.cache import LabelledRows
from fruda_jax.data.classes import DIGITS, listing
from fruda_jax.data.domain import Task
from fruda_jax.data.formats.archives import is_archive, unpack
from fruda_jax.data.formats.idx import read_idx_folder
from fruda_jax.data.formats.lists import read_list
from fruda_jax.data.layout.names import Entry
from fruda_jax.data.layout.places import data_root
from fruda_jax.data.layout.tree import children
from fruda_jax.data.part import Contents, Part, digest
from fruda_jax.data.readers.base import BaseReader
from fruda_jax.data.rows import each_sample
from fruda_jax.data.samples.files import Read, read_files
from fruda_jax.data.samples.pixels import fit_pixels
from fruda_jax.data.samples.tables import read_table
from fruda_jax.runtime.errors import UserError

# MNIST-M's file N is MNIST's digit N. MNIST keeps the training digits before this one and
# MNIST-M the rest, so that neither trains on the other's.
FIRST_MNIST_M_DIGIT = 47_001

_FILES_NEEDED = {
    "mnist": "MNIST's four IDX files in ROOT/mnist/",
    "usps": "usps.h5 in ROOT/usps/",
    "mnist_m": "mnist_m.tar.gz, or the folder that it unpacks to, in ROOT/",
    "svhn": "SVHN's train_32x32.mat and test_32x32.mat in ROOT/svhn/",
    "syn": "SynthDigits' synth_train_32x32.mat and synth_test_32x32.mat in ROOT/syn/",
}
_FOLDER_NAMES = {
    "mnist": r"mnist(?![-_ ]?m(?![a-z])).*",
    "usps": r"usps.*",
    "mnist_m": r"mnist[-_ ]?m(?![a-z]).*",
    "svhn": r"svhn.*",
    "syn": r"syn.*",
}


class DigitsReader(BaseReader):
    def task(self, source: str) -> Task:
        # MNIST-M's digits are MNIST's in a two-pixel frame; smaller images get the same frame.
        return Task("image", (32, 32, 3), DIGITS, {"frame": 2}, frontend="pixels")

    def read(self, name: str, task: Task) -> Contents:
        readers: dict[str, Callable[[Task], Contents]] = {
            "mnist": self._mnist,
            "usps": self._usps,
            "mnist_m": self._mnist_m,
            "svhn": lambda task: self._mat_pair("svhn", "", "SVHN digits", task),
            "syn": lambda task: self._mat_pair("syn", "synth_", "SynthDigits", task),
        }
        key = name.lower().replace("-", "_")
        if key not in readers:
            raise UserError(f"Digits has no domain '{name}'. Choose from {', '.join(readers)}.")
        return readers[key](task)

    def _mnist(self, task: Task) -> Contents:
        folder = self._find("mnist", r"train-images[-.]idx3-ubyte(\.gz)?").parent
        train, test = read_idx_folder(folder, self.cache)
        train = train.take(np.arange(min(len(train), FIRST_MNIST_M_DIGIT)))
        return Contents("MNIST digits", self._fitted(train, task), self._fitted(test, task))

    def _fitted(self, part: Part, task: Task) -> Part:
        def produce() -> LabelledRows:
            for image in each_sample(part.samples):
                yield fit_pixels(image[None], task)[0], ""

        key = ["fitted", task.shape, task.preprocessing, digest(part.digests)]
        return self.cache.part(key, produce).labelled(part.labels)

    def _usps(self, task: Task) -> Contents:
        file = self._find("usps", r"usps\.(h5|hdf5)")
        flat = replace(task, preprocessing={**task.preprocessing, "unflatten": [16, 16]})
        return Read(*read_table(Entry(file), flat, self.settings), {}).contents("USPS digits")

    def _mnist_m(self, task: Task) -> Contents:
        folder = self._find("mnist_m", r"mnist_m_train_labels\.txt").parent
        train, test = (
            read_list(folder / f"{part}_labels.txt", [folder / part, folder], self.settings)
            for part in ("mnist_m_train", "mnist_m_test")
        )
        stems = (entry.path.stem for entry in train)
        own = [not stem.isdecimal() or int(stem) >= FIRST_MNIST_M_DIGIT for stem in stems]
        if any(own):
            train = [entry for entry, is_own in zip(train, own, strict=True) if is_own]
        else:
            logging.getLogger("fruda_jax").warning(
                "This copy of MNIST-M has no training file from %08d.png on, so it shares its "
                "digits with the mnist domain.",
                FIRST_MNIST_M_DIGIT,
            )
        return read_files(train + test, task, self.settings).contents("MNIST-M digits")

    def _mat_pair(self, name: str, prefix: str, what: str, task: Task) -> Contents:
        parts = []
        for split in ("train", "test"):
            file = self._find(name, rf"{prefix}{split}_32x32\.mat")
            part, _ = read_table(Entry(file), task, self.settings)
            parts.append(part.labelled(np.where(part.labels == "10", "0", part.labels)))
        return Contents(what, parts[0], parts[1])

    def _find(self, name: str, pattern: str) -> Path:
        root = data_root(self.settings, self.cache, _FILES_NEEDED[name])
        for file in self._files(name, root):
            if re.fullmatch(pattern, file.name.lower()):
                return file
        raise UserError(
            f"Domain '{name}' is not in {root}, which holds: "
            f"{listing([child.name for child in children(root)])}. Put {_FILES_NEEDED[name]}, "
            "where ROOT is data.root. docs/data.md says where to get them."
        )

    def _files(self, name: str, root: Path) -> Iterator[Path]:
        """Files in the root and in the domain's own folders and archives, shallowest first."""
        yield from children(root)
        own = [c for c in children(root) if re.fullmatch(_FOLDER_NAMES[name], c.name.lower())]
        for place in sorted(own, key=Path.is_file):
            level = [place]
            for _ in range(3):
                folders = [unpack(p, self.cache) if is_archive(p) else p for p in level]
                level = [child for f in folders if f.is_dir() for child in children(f)]
                yield from level
