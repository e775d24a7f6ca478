"""Finds the samples and the labels among a file's arrays."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np

from fruda_jax.data.classes import listing, name_key
from fruda_jax.data.formats import format_of
from fruda_jax.data.layout.names import INPUT_ARRAYS, LABEL_ARRAYS, SPLITS, Split, split_in, words
from fruda_jax.data.problems import reading
from fruda_jax.data.samples.stacks import Stack, stack_of
from fruda_jax.data.settings import DataSettings
from fruda_jax.runtime.errors import UserError

_INPUTS = INPUT_ARRAYS | {"arr_0"}
_LABELS = LABEL_ARRAYS | {"arr_1"}
Pairs = dict[Split, tuple[Stack, Stack | None]]  # samples and labels


@contextmanager
def open_arrays(path: Path) -> Iterator[dict[str, Stack]]:
    found = format_of(path)
    assert found is not None
    with reading(path, "arrays"), ExitStack() as stack:
        yield {name: a for name, a in found.open(path, stack).items() if math.prod(a.shape)}


@contextmanager
def open_pairs(path: Path, default: Split, settings: DataSettings) -> Iterator[Pairs]:
    with open_arrays(path) as arrays:
        yield _splits(arrays, path, default, settings)


def _splits(arrays: dict[str, Stack], path: Path, default: Split, settings: DataSettings) -> Pairs:
    roles = {name: "_".join(word for word in words(name) if word not in SPLITS) for name in arrays}
    chosen = [
        n for n in arrays if name_key(settings.label_column or "/") in (name_key(n), roles[n])
    ]
    labels = chosen or [name for name in arrays if roles[name] in _LABELS]
    others = [name for name in arrays if name not in labels]
    inputs = [name for name in others if roles[name] in _INPUTS]
    inputs = (
        inputs
        or [name for name in others if len(arrays[name].shape) > 1]
        or others[: len(others) == 1]
    )
    inputs_of, labels_of = (
        {split_in(n, default): arrays[n] for n in ns} for ns in (inputs, labels)
    )
    if not inputs or len(inputs_of) < len(inputs) or len(labels_of) < len(labels):
        raise UserError(
            f"{path}: cannot tell the samples and the labels among its arrays "
            f"({listing(list(arrays))}). Name the array of samples x, and the array of labels y."
        )
    return {
        split: (_samples_first(array, labels_of.get(split), path), labels_of.get(split))
        for split, array in inputs_of.items()
    }


def _samples_first(inputs: Stack, labels: Stack | None, path: Path) -> Stack:
    """The inputs with the samples along the first axis.

    MATLAB users often put the samples last, as SVHN's (32, 32, 3, N) does.
    """
    shape = inputs.shape
    if path.suffix.lower() != ".mat":
        return inputs
    if labels is not None and shape[0] != shape[-1] and math.prod(labels.shape) in shape:
        are_last = math.prod(labels.shape) == shape[-1]
    else:
        are_last = len(shape) == 4 and shape[2] in (1, 3)
    return stack_of(np.moveaxis(inputs.whole(), -1, 0)) if are_last else inputs
