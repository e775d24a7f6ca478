"""MNIST's IDX format, gzipped or not."""

import gzip
import math
import re
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from fruda_jax.data.cache import Cache, LabelledRows, stamp
from fruda_jax.data.formats.images import MAX_PIXELS
from fruda_jax.data.layout.tree import walk
from fruda_jax.data.part import Part
from fruda_jax.data.problems import Problems
from fruda_jax.runtime.errors import UserError

MNIST_FILES = (
    "train-images-idx3-ubyte.gz",
    "train-labels-idx1-ubyte.gz",
    "t10k-images-idx3-ubyte.gz",
    "t10k-labels-idx1-ubyte.gz",
)
_NAME = re.compile(r"(?:.*[-_.])?(train|t10k|test)[-_.](images|labels)[-_.]idx\d[-_.]ubyte(\.gz)?")


def read_idx_folder(folder: Path, cache: Cache) -> tuple[Part, Part]:
    """The training and test images, each (height, width, 1), with their labels."""
    files = _find_files(folder)
    problems, parts = Problems(), []
    for images, labels in (files[:2], files[2:]):
        with problems.collect():
            parts.append(_read_pair(images, labels, cache))
    problems.stop_if_any()
    return parts[0], parts[1]


def _find_files(folder: Path) -> list[Path]:
    found: dict[tuple[bool, bool], dict[str, Path]] = {}
    for file in walk(folder, depth=3):
        if match := _NAME.fullmatch(file.name.lower()):
            role = (match[1] != "train", match[2] == "labels")
            # A file and its gzipped original count as one.
            found.setdefault(role, {}).setdefault(str(file).lower().removesuffix(".gz"), file)
    roles = [(False, False), (False, True), (True, False), (True, True)]
    missing = [name for name, role in zip(MNIST_FILES, roles, strict=True) if role not in found]
    if missing:
        raise UserError(
            f"{folder} lacks {', '.join(missing)}. Put MNIST's four IDX files there, gzipped or "
            "not, or set data.root to the folder that holds them."
        )
    for copies in found.values():
        if len(copies) > 1:
            raise UserError(
                f"{folder} holds several sets of IDX files: {', '.join(map(str, copies.values()))}."
                " Set data.root to a folder that holds one."
            )
    return [next(iter(found[role].values())) for role in roles]


def _read_pair(images: Path, labels: Path, cache: Cache) -> Part:
    def produce() -> LabelledRows:
        names, count = [], 0
        problems = Problems()
        with problems.collect():
            names = [str(label) for label in _items(labels, dimensions=1)]
        with problems.collect():
            for count, image in enumerate(_items(images, dimensions=3), 1):
                if count <= len(names):
                    yield image[..., None], names[count - 1]
        problems.stop_if_any()
        if count != len(names) or not count:
            raise UserError(
                f"{images} holds {count:,} images and {labels} holds {len(names):,} labels. "
                "Use two files of the same data set."
            )

    return cache.part(["idx", stamp([images, labels])], produce)


def _items(path: Path, dimensions: int) -> Iterator[np.ndarray]:
    try:
        with path.open("rb") as raw:
            # Browsers unpack downloads and keep the name, so the name proves nothing.
            file = gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == b"\x1f\x8b" else raw
            magic, count, *shape = struct.unpack(
                f">{dimensions + 1}I", file.read(4 * dimensions + 4)
            )
            size = math.prod(shape)
            if magic != 0x800 + dimensions or not 0 < size <= MAX_PIXELS:
                raise ValueError(f"not a {dimensions}-dimensional IDX array of bytes")
            for index in range(count):
                item = file.read(size)
                if len(item) < size:
                    raise ValueError(f"it ends after {index:,} of {count:,} items")
                yield np.frombuffer(item, np.uint8).reshape(shape)
            if file.read(1):  # also makes gzip verify its checksum
                raise ValueError(f"it has extra data after its {count:,} items")
    except (OSError, EOFError, ValueError, struct.error, zlib.error) as error:
        raise UserError(f"{path} is truncated or damaged ({error}). Download it again.") from error
