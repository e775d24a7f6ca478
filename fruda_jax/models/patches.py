"""What both CPU convolutions are made of. The batch goes last, so that whole vectors move."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

Pair = tuple[int, int]


def patches(x: jax.Array, window: Any, step: Any, count: Any) -> jax.Array:
    """(channels, height, width, batch) -> (*window, channels, *count, batch)"""
    channels, height, width, batch = x.shape
    i, j, channel, down, across = np.ix_(*map(range, (*window, channels, *count)))
    rows = ((channel * height + down * step[0] + i) * width + across * step[1] + j).astype(np.int32)
    found = x.reshape(-1, batch).at[rows.ravel()].get(mode="promise_in_bounds")
    return found.reshape(*rows.shape, batch)


def max_over_places(y: jax.Array) -> jax.Array:
    """(places in a pooling window, n) -> (n,)"""
    return y[0] if len(y) == 1 else _max(y)


@jax.custom_vjp
def _max(y: jax.Array) -> jax.Array:
    return y.max(axis=0)


def _forward(y: jax.Array) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
    top = y.max(axis=0)
    return top, (y, top)


def _backward(saved: tuple[jax.Array, jax.Array], cotangent: jax.Array) -> tuple[jax.Array]:
    """The first maximum takes the gradient. JAX's own rule counts ties, in a further pass."""
    y, top = saved
    winner = jnp.full_like(top, len(y) - 1)
    for place in reversed(range(len(y) - 1)):
        winner = jnp.where(y[place] == top, place, winner)
    places = jnp.arange(len(y), dtype=y.dtype)[:, None]
    return (jnp.where(winner == places, cotangent, 0),)


_max.defvjp(_forward, _backward)
