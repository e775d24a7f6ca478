"""A training state's leaves as plain arrays, to be stored or sent, and back."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np


def plain(leaf: Any) -> np.ndarray:
    """A leaf as a NumPy array.

    A typed PRNG key, as in the state of an optimiser that adds noise, gives its key data.
    """
    return np.asarray(jax.random.key_data(leaf) if _is_key(leaf) else leaf)


def restored_like(like: Any, leaves: Sequence[Any]) -> Any:
    """Rebuilds a tree with the structure of `like` from leaves that `plain` has converted.

    Leaves that `like` has on a device go there again.
    """

    def restored(old: Any, stored: Any) -> Any:
        if _is_key(old):
            return jax.random.wrap_key_data(stored, dtype=old.dtype)
        is_placed = isinstance(old, jax.Array | jax.ShapeDtypeStruct)
        return jax.numpy.array(stored) if is_placed else stored

    olds, structure = jax.tree.flatten(like)
    return jax.tree.unflatten(structure, [restored(*two) for two in zip(olds, leaves, strict=True)])


def _is_key(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
