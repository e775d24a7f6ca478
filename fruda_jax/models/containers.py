"""A user's Flax variables as nested dicts of arrays, which checkpoints, messages and exports hold.

A variable may be any pytree, such as a tuple. It is kept as a dict of its numbered leaves, and is
put together again for each call of the encoder.
"""

from collections.abc import Mapping
from typing import Any

import jax

Tree = Any


def as_dicts(tree: Tree) -> Tree:
    if isinstance(tree, Mapping):
        return {str(name): as_dicts(part) for name, part in tree.items()}
    leaves = jax.tree.leaves(tree)
    is_leaf = len(leaves) == 1 and leaves[0] is tree
    return tree if is_leaf else {str(at): leaf for at, leaf in enumerate(leaves)}


def shaped_like(original: Tree, dicts: Tree) -> Tree:
    """Inverts `as_dicts`. What `original` lacks, such as a later collection, stays as it is."""
    if not isinstance(dicts, Mapping):
        return dicts
    if not isinstance(original, Mapping):
        leaves = [dicts[str(at)] for at in range(len(dicts))]
        return jax.tree.unflatten(jax.tree.structure(original), leaves)
    names = {str(name): name for name in original}
    return {
        names.get(name, name): shaped_like(original[names[name]], part) if name in names else part
        for name, part in dicts.items()
    }
