"""Random streams named by what they are for, so that no result depends on a process id."""

import hashlib
import json
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np


def seed_words(seed: int, *names: str | int) -> np.ndarray:
    """Two uint32 words that depend only on the seed and the names: the data of a JAX key."""
    digest = hashlib.sha256(json.dumps([seed, *names]).encode()).digest()
    return np.frombuffer(digest[:8], "<u4").copy()


def generator(seed: int, *names: str | int) -> np.random.Generator:
    return np.random.default_rng(seed_words(seed, *names))


def next_key(rng: np.random.Generator) -> np.ndarray:
    return rng.integers(2**32, size=2, dtype=np.uint32)


def as_words(leaf: Any) -> np.ndarray:
    """A plain array, also of a typed key, as in the state of an optimiser that adds noise."""
    return np.asarray(jax.random.key_data(leaf) if _is_key(leaf) else leaf)


def restored_like(like: Any, leaves: Sequence[Any]) -> Any:
    """Undoes `as_words` for a tree's leaves. Those that `like` has on a device go there again."""

    def restored(old: Any, stored: Any) -> Any:
        if _is_key(old):
            return jax.random.wrap_key_data(stored, dtype=old.dtype)
        is_placed = isinstance(old, jax.Array | jax.ShapeDtypeStruct)
        return jax.numpy.array(stored) if is_placed else stored

    olds, structure = jax.tree.flatten(like)
    return jax.tree.unflatten(structure, [restored(*two) for two in zip(olds, leaves, strict=True)])


def _is_key(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
