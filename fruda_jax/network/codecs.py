"""Packs a gradient into the bytes that cross, and carries what rounding lost into the next one."""

from functools import partial

import jax
import jax.numpy as jnp

BLOCK = 256  # values that share a scale
LEVELS = {"int8": 127, "int4": 7}
FLOAT16_MAX = 65504.0


def _to_bytes(values: jax.Array) -> jax.Array:
    return jax.lax.bitcast_convert_type(values, jnp.uint8).ravel()


def _from_bytes(packed: jax.Array, dtype: type) -> jax.Array:
    return jax.lax.bitcast_convert_type(packed.reshape(-1, jnp.dtype(dtype).itemsize), dtype)


def encode(codec: str, vector: jax.Array) -> jax.Array:
    if codec == "float32":
        return _to_bytes(vector)
    if codec == "float16":
        return _to_bytes(jnp.clip(vector, -FLOAT16_MAX, FLOAT16_MAX).astype(jnp.float16))
    levels = LEVELS[codec]
    blocks = jnp.pad(vector, (0, -len(vector) % BLOCK)).reshape(-1, BLOCK)
    scales = jnp.abs(blocks).max(axis=1, keepdims=True) / levels
    codes = (jnp.round(blocks / jnp.where(scales > 0, scales, 1)) + levels).astype(jnp.uint8)
    if codec == "int4":
        codes = codes[:, : BLOCK // 2] << 4 | codes[:, BLOCK // 2 :]
    return jnp.concatenate([_to_bytes(scales), codes.ravel()])


def decode(codec: str, packed: jax.Array, size: int) -> jax.Array:
    if codec in ("float32", "float16"):
        return _from_bytes(packed, getattr(jnp, codec)).astype(jnp.float32)
    blocks = -(-size // BLOCK)
    scales = _from_bytes(packed[: 4 * blocks], jnp.float32)
    codes = packed[4 * blocks :].reshape(blocks, -1)
    if codec == "int4":
        codes = jnp.concatenate([codes >> 4, codes & 15], axis=1)
    return ((codes.astype(jnp.float32) - LEVELS[codec]) * scales[:, None]).ravel()[:size]


@partial(jax.jit, static_argnames="codec")
def pack(codec: str, vector: jax.Array, owed: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Error feedback: sends `vector + owed`, and returns the bytes and what is still owed."""
    packed = encode(codec, vector + owed)
    return packed, vector + owed - decode(codec, packed, len(vector))


@partial(jax.jit, static_argnames=("codec", "size"))
def unpack_mean(codec: str, first: jax.Array, second: jax.Array, size: int) -> jax.Array:
    """Both nodes pass the same bytes in the same order, so they get the same bits."""
    return (decode(codec, first, size) + decode(codec, second, size)) / 2
