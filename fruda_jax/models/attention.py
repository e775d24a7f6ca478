"""Self-attention for a transformer that trains: cuDNN's fused kernel where a GPU has it."""

import functools
import logging
from typing import Literal

import flax.linen as nn
import jax
import jax.numpy as jnp


def attend(query: jax.Array, key: jax.Array, value: jax.Array) -> jax.Array:
    """Computes dot-product attention. The inputs and result are (batch, tokens, heads, width)."""
    is_eligible = query.dtype == jnp.bfloat16 and jax.default_backend() == "gpu"
    if is_eligible and has_fused_kernel(query.shape[1:]):
        return _fused(query, key, value)
    return nn.dot_product_attention(query, key, value)


@functools.cache
def has_fused_kernel(shape: tuple[int, ...]) -> bool:
    """Whether the fused kernel's gradient compiles.

    That depends on the GPU, cuDNN's version and the shape.
    """
    gradient = jax.grad(lambda x: _fused(x, x, x).astype(jnp.float32).sum())
    try:
        jax.jit(gradient).lower(jax.ShapeDtypeStruct((2, *shape), jnp.bfloat16)).compile()
    except (RuntimeError, ValueError) as error:
        cause = str(error).partition("\n")[0]
        logging.getLogger("fruda_jax").info("attention is not fused: %s", cause)
        return False
    return True


def _fused(
    query: jax.Array, key: jax.Array, value: jax.Array, kernel: Literal["cudnn", "xla"] = "cudnn"
) -> jax.Array:
    """Computes attention by the fused kernel.

    JAX refuses this kernel's gradient for an odd number of tokens, so a masked token is added.
    """
    attention = functools.partial(jax.nn.dot_product_attention, implementation=kernel)
    batch, tokens = query.shape[:2]
    if tokens % 2 == 0:
        return attention(query, key, value)
    padded = (jnp.pad(x, ((0, 0), (0, 1), (0, 0), (0, 0))) for x in (query, key, value))
    lengths = jnp.full(batch, tokens, jnp.int32)
    return attention(*padded, query_seq_lengths=lengths, key_value_seq_lengths=lengths)[:, :tokens]
