"""A message's bytes, and the checks that whatever a peer sends must pass.

A frame is its version in one byte, the kind, a zero byte, and the payload. A tree's payload
is msgpack, which holds nothing that can run.
"""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from flax import serialization

from fruda_jax.network.transport import CHANGED_IN

Tree = Any  # dicts of arrays, whole numbers and short texts
HEADER_BYTES = 64
ENTRY_BYTES = 256  # the size allowed for an entry's name, and its type and shape or its text


def frame(kind: str, payload: bytes) -> bytes:
    return bytes([CHANGED_IN.get(kind, 1)]) + kind.encode() + b"\0" + payload


def payload_of(kind: str, framed: bytes, most: int) -> bytes:
    """The payload of a frame, once its version, kind and size are checked.

    Like `decode`, it raises a ValueError that repeats nothing which the peer wrote.
    """
    header = frame(kind, b"")
    if framed[:1] != header[:1]:
        raise ValueError(f"it is not in version {header[0]} of the protocol; upgrade both sites")
    if not framed.startswith(header):
        raise ValueError("it is of another kind")
    if len(framed) - len(header) > most:
        raise ValueError(f"it has more than {most} bytes")
    return framed[len(header) :]


def encode(tree: Tree) -> bytes:
    return bytes(serialization.msgpack_serialize(jax.device_get(tree)))


def decode(payload: bytes, like: Tree) -> Tree:
    """Parses a peer's tree, and checks that it is finite and has the structure of `like`.

    `like` has the same names, and for each leaf an example or a `jax.ShapeDtypeStruct`.
    """
    try:
        tree = serialization.msgpack_restore(payload)
    except Exception as error:  # the parser raises many types
        raise ValueError("it cannot be read") from error
    _check(tree, like, "it")
    if not finite(tree):
        raise ValueError("it holds NaN or infinity")
    return tree


def most_bytes(like: Tree) -> int:
    if isinstance(like, Mapping):
        return ENTRY_BYTES + sum(map(most_bytes, like.values()))
    if isinstance(like, int | str):
        return ENTRY_BYTES
    return ENTRY_BYTES + int(like.size) * int(like.dtype.itemsize)


def finite(tree: Tree) -> bool:
    leaves = jax.tree.leaves(tree)
    return all(isinstance(leaf, int | str) or np.isfinite(leaf).all() for leaf in leaves)


def _check(tree: Tree, like: Tree, where: str) -> None:
    if isinstance(like, Mapping):
        if not isinstance(tree, dict) or tree.keys() != like.keys():
            raise ValueError(f"{where} does not hold exactly {', '.join(like) or 'nothing'}")
        for name in like:
            _check(tree[name], like[name], f"its {name}")
    elif isinstance(like, int | str):
        if type(tree) is not type(like):
            raise ValueError(f"{where} is not of type {type(like).__name__}")
    elif not (
        isinstance(tree, np.ndarray | np.generic)
        and (tree.shape, tree.dtype) == (like.shape, like.dtype)
    ):
        raise ValueError(f"{where} is not {like.dtype} of shape {like.shape}")
