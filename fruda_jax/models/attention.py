"""Self-attention for a transformer that trains: cuDNN's fused kernel where a GPU has it."""

import functools
import logging

import flax.linen as nn
import jax
import jax.numpy as jnp


def attend(query: jax.Array, key: jax.Array, value: jax.Array) -> jax.Array:
    """All three, and the result, are (batch, tokens, heads, width)."""
    is_eligible = query.dtype == jnp.bfloat16 and jax.default_backend() == "gpu"
    if is_eligible and has_fused_kernel(query.shape[1:]):
        return _fused(query, key, value)
    return nn.dot_product_attention(query, key, value)


@functools.cache
def has_fused_kernel(shape: tuple[int, ...]) -> bool:
    """Whether its gradient compiles, which depends on the GPU, cuDNN's version and the shape."""
    gradient = jax.grad(lambda x: _fused(x, x, x).astype(jnp.float32).sum())
    try:
        jax.jit(gradient).lower(jax.ShapeDtypeStruct((2, *shape), jnp.bfloat16)).compile()
    except (RuntimeError, ValueError) as error:
        cause = str(error).partition("\n")[0]
        logging.getLogger("fruda_jax").info("attention is not fused: %s", cause)
        return False
    return True


def _fused(query: jax.Array, key: jax.Array, value: jax.Array) -> jax.Array:
    return jax.nn.dot_product_attention(query, key, value, implementation="cudnn")
