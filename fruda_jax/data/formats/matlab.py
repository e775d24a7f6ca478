"""MATLAB files. Version 7.3 is HDF5 with the axes reversed."""

import math
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from fruda_jax.data.formats import Format
from fruda_jax.data.formats.archives import check_unpacked_size
from fruda_jax.data.formats.hdf5 import data_sets
from fruda_jax.data.samples.stacks import Stack, stack_of

HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def _open(path: Path, stack: ExitStack) -> dict[str, Stack]:
    with path.open("rb") as file:
        head = file.read(520)
    if HDF5_SIGNATURE in (head[:8], head[512:]):  # MATLAB puts its own header first
        sets = data_sets(path, stack)
        return {n: stack_of(_variable(d)) for n, d in sets.items() if not n.startswith("#")}
    from scipy import io

    sizes = (math.prod(shape) for _, shape, kind in io.whosmat(path) if kind != "sparse")
    check_unpacked_size(path, sum(sizes))  # a byte a value at least
    return {n: stack_of(v) for n, v in io.loadmat(path).items() if not n.startswith("__")}


def _variable(dataset: Any) -> np.ndarray:
    values = dataset[()].T
    kind = dataset.attrs.get("MATLAB_class", "")
    if kind in (b"char", "char"):
        rows = np.atleast_2d(values).astype("<u2")
        return np.array([row.tobytes().decode("utf-16-le").strip("\0 ") for row in rows])
    if dataset.dtype.kind != "O" or isinstance(values.flat[0], bytes):
        return values
    cells = (dataset.file[reference] for reference in values.flat)
    contents = [None if c.attrs.get("MATLAB_empty") else _variable(c).item() for c in cells]
    return np.array(contents, object).reshape(values.shape)


FORMAT = Format("arrays", (".mat",), _open)
