"""NumPy's NPY and NPZ. Nothing is ever unpickled."""

import math
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from fruda_jax.data.formats import Format
from fruda_jax.data.formats.archives import MAX_UNPACKED_BYTES, check_unpacked_size
from fruda_jax.data.samples.stacks import Stack, rows_a_chunk, stack_of

_SPARSE = {"format.npy", "shape.npy", "data.npy"}  # as scipy.sparse.save_npz writes


def _open(path: Path, stack: ExitStack) -> dict[str, Stack]:
    if path.suffix.lower() == ".npy":
        return {"x": _streamed(lambda: path.open("rb"))}
    zipped = stack.enter_context(zipfile.ZipFile(path))
    check_unpacked_size(path, sum(info.file_size for info in zipped.infolist()))
    if set(zipped.namelist()) >= _SPARSE:
        from scipy import sparse

        matrix = sparse.load_npz(path).tocsr()
        matrix.check_format()
        if 4 * math.prod(matrix.shape) > MAX_UNPACKED_BYTES:  # the cache holds the zeros too
            raise ValueError(f"it would unpack to over {MAX_UNPACKED_BYTES / 1e9:g} GB")
        return {"x": stack_of(matrix)}
    return {n.removesuffix(".npy"): _streamed(partial(zipped.open, n)) for n in zipped.namelist()}


def _streamed(open_file: Callable[[], IO[bytes]]) -> Stack:
    """An NPY file as a Stack that is read in chunks. np.load would hold a compressed one whole."""
    formats = np.lib.format
    with open_file() as file:
        is_first_version = formats.read_magic(file) == (1, 0)
        read = formats.read_array_header_1_0 if is_first_version else formats.read_array_header_2_0
        shape, is_fortran, dtype = read(file)
        start = file.tell()
    shape = shape or (1,)

    def chunks() -> Iterator[np.ndarray]:
        if dtype.hasobject:
            raise ValueError(
                "it holds pickled objects: convert them with .astype(str) or .astype(float) before "
                "saving"
            )
        step = shape[0] if is_fortran else rows_a_chunk(shape)
        with open_file() as file:
            file.seek(start)
            for at in range(0, shape[0], step):
                size = (min(step, shape[0] - at), *shape[1:])
                values = np.frombuffer(file.read(math.prod(size) * dtype.itemsize), dtype)
                yield values.reshape(size, order="F" if is_fortran else "C")

    return Stack(shape, chunks)


FORMAT = Format("arrays", (".npy", ".npz"), _open)
