"""NPZ, NPY, MAT and HDF5 files of images or features. Nothing is ever unpickled."""

import math
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from fruda_jax.data.arrays import array_task, converter, label_names
from fruda_jax.data.cache import Cache, LabelledRows, stamp
from fruda_jax.data.classes import listing, name_key
from fruda_jax.data.domain import Task
from fruda_jax.data.formats.archives import check_unpacked_size
from fruda_jax.data.names import LABELS, SPLITS, Split, split_in, words
from fruda_jax.data.part import Part
from fruda_jax.data.problems import reading
from fruda_jax.data.settings import DataSettings
from fruda_jax.errors import UserError

ARRAY_SUFFIXES = frozenset((".npz", ".npy", ".mat", ".h5", ".hdf5"))
_INPUTS = {"x", "data", "features", "fts", "feas", "fea", "images", "inputs", "arr_0"}
_LABELS = {*LABELS, "y", "gnd", "arr_1"}
_CHUNK_VALUES = 1 << 19


@dataclass(frozen=True)
class _Array:
    shape: tuple[int, ...]
    chunks: Callable[[], Iterator[np.ndarray]]

    def whole(self) -> np.ndarray:
        return np.concatenate(list(self.chunks()))


def array_file_task(path: Path, settings: DataSettings) -> Task:
    with reading(path, "arrays"), ExitStack() as stack:
        inputs, _ = next(iter(_splits(path, "train", settings, stack).values()))
    return array_task(inputs.shape, settings, str(path))


def read_array_file(
    path: Path, split: Split, task: Task, settings: DataSettings
) -> tuple[Part, np.ndarray]:
    """The samples and each one's split, which is `split` unless the arrays' names say."""

    def produce() -> LabelledRows:
        with reading(path, "arrays"), ExitStack() as stack:
            for own_split, (inputs, labels) in _splits(path, split, settings, stack).items():
                if shape := task.preprocessing.get("unflatten"):
                    inputs = _in_memory(inputs.whole().reshape(inputs.shape[0], *shape))
                names = label_names(labels and labels.whole(), inputs.shape[0], str(path))
                convert = converter(inputs.chunks(), task, str(path))
                samples = (sample for chunk in inputs.chunks() for sample in convert(chunk))
                for sample, name in zip(samples, names, strict=True):
                    yield sample, f"{own_split}/{name}"

    recipe = [task.kind, task.shape, task.preprocessing, settings.label_column, split]
    return untag(Cache(settings).part(["arrays", recipe, stamp([path])], produce))


def untag(part: Part) -> tuple[Part, np.ndarray]:
    """Separates labels that were cached as SPLIT/LABEL."""
    tags, inverse = np.unique(part.labels, return_inverse=True)
    pairs = np.array([tag.split("/", 1) for tag in tags], str).reshape(-1, 2)
    return part.labelled(pairs[inverse, 1]), pairs[inverse, 0]


def _splits(
    path: Path, default: Split, settings: DataSettings, stack: ExitStack
) -> dict[Split, tuple[_Array, _Array | None]]:
    arrays = {name: array for name, array in _open(path, stack).items() if math.prod(array.shape)}
    roles = {name: "_".join(word for word in words(name) if word not in SPLITS) for name in arrays}
    chosen = [
        n for n in arrays if name_key(settings.label_column or "/") in (name_key(n), roles[n])
    ]
    labels = chosen or [name for name in arrays if roles[name] in _LABELS]
    others = [name for name in arrays if name not in labels]
    inputs = [name for name in others if roles[name] in _INPUTS]
    inputs = inputs or [name for name in others if len(arrays[name].shape) > 1]
    inputs_of, labels_of = (
        {split_in(n, default): arrays[n] for n in ns} for ns in (inputs, labels)
    )
    if not inputs or len(inputs_of) < len(inputs) or len(labels_of) < len(labels):
        raise UserError(
            f"{path}: cannot tell the samples and the labels among its arrays "
            f"({listing(list(arrays))}). Name them x and y."
        )
    return {
        split: (_samples_first(array, labels_of.get(split), path), labels_of.get(split))
        for split, array in inputs_of.items()
    }


def _samples_first(inputs: _Array, labels: _Array | None, path: Path) -> _Array:
    """MATLAB users often put the samples last, as SVHN's (32, 32, 3, N) does."""
    shape = inputs.shape
    if path.suffix.lower() != ".mat":
        return inputs
    if labels is not None and shape[0] != shape[-1] and math.prod(labels.shape) in shape:
        are_last = math.prod(labels.shape) == shape[-1]
    else:
        are_last = len(shape) == 4 and shape[2] in (1, 3)
    return _in_memory(np.moveaxis(inputs.whole(), -1, 0)) if are_last else inputs


def _open(path: Path, stack: ExitStack) -> dict[str, _Array]:
    suffix = path.suffix.lower()
    if suffix == ".npy":
        return {"x": _npy(lambda: path.open("rb"))}
    if suffix == ".npz":
        zipped = stack.enter_context(zipfile.ZipFile(path))
        check_unpacked_size(path, sum(info.file_size for info in zipped.infolist()))
        return {n.removesuffix(".npy"): _npy(partial(zipped.open, n)) for n in zipped.namelist()}
    import h5py

    if h5py.is_hdf5(path):
        file = stack.enter_context(h5py.File(path))
        names: list[str] = []
        file.visit(names.append)
        sets = {n: file[n] for n in names if isinstance(file[n], h5py.Dataset) and file[n].shape}
        check_unpacked_size(path, sum(dataset.nbytes for dataset in sets.values()))
        # MATLAB's version 7.3 is HDF5 with the axes reversed.
        return {n: _in_memory(d[()].T if suffix == ".mat" else d) for n, d in sets.items()}
    from scipy import io, sparse

    variables = {n: v for n, v in io.loadmat(path).items() if not n.startswith("__")}
    return {n: _in_memory(v.toarray() if sparse.issparse(v) else v) for n, v in variables.items()}


def _rows_a_chunk(shape: tuple[int, ...]) -> int:
    return max(1, _CHUNK_VALUES // max(1, math.prod(shape[1:])))


def _in_memory(array: Any) -> _Array:
    step = _rows_a_chunk(array.shape)
    return _Array(array.shape, lambda: (array[at : at + step] for at in range(0, len(array), step)))


def _npy(open_file: Callable[[], IO[bytes]]) -> _Array:
    """Streams the rows; np.load would hold a compressed array whole."""
    formats = np.lib.format
    with open_file() as file:
        is_first_version = formats.read_magic(file) == (1, 0)
        read = formats.read_array_header_1_0 if is_first_version else formats.read_array_header_2_0
        shape, is_fortran, dtype = read(file)
        start = file.tell()
    shape = shape or (1,)

    def chunks() -> Iterator[np.ndarray]:
        if dtype.hasobject:
            raise ValueError("it holds pickled objects: save them with .astype(str) or float")
        step = shape[0] if is_fortran else _rows_a_chunk(shape)
        with open_file() as file:
            file.seek(start)
            for at in range(0, shape[0], step):
                size = (min(step, shape[0] - at), *shape[1:])
                values = np.frombuffer(file.read(math.prod(size) * dtype.itemsize), dtype)
                yield values.reshape(size, order="F" if is_fortran else "C")

    return _Array(shape, chunks)
