"""HDF5, in which every data set is an array."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

from fruda_jax.data.formats import Format
from fruda_jax.data.formats.archives import check_unpacked_size
from fruda_jax.data.formats.optional import library_for
from fruda_jax.data.samples.stacks import Stack, stack_of


def data_sets(path: Path, stack: ExitStack) -> dict[str, Any]:
    h5py = library_for(path, "h5py")
    file = stack.enter_context(h5py.File(path))
    names: list[str] = []
    file.visit(names.append)
    sets = {n: file[n] for n in names if isinstance(file[n], h5py.Dataset) and file[n].shape}
    check_unpacked_size(path, sum(dataset.nbytes for dataset in sets.values()))
    return sets


def _open(path: Path, stack: ExitStack) -> dict[str, Stack]:
    return {name: stack_of(dataset) for name, dataset in data_sets(path, stack).items()}


FORMAT = Format("arrays", (".h5", ".hdf5"), _open)
