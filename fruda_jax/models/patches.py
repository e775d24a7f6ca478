"""What both CPU convolutions are made of. The batch goes last, so that whole vectors move."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

Pair = tuple[int, int]
MOST_GATHERED = 4


def patches(x: jax.Array, window: Any, step: Any, count: Any) -> jax.Array:
    """(channels, height, width, batch) -> (*window, channels, *count, batch)"""
    channels, height, width, batch = x.shape
    i, j, channel, down, across = np.ix_(*map(range, (*window, channels, *count)))
    rows = (channel * height + down * step[0] + i) * width + across * step[1] + j
    # Without the barrier, XLA computes a pixel anew for each patch that it is in.
    x = jax.lax.optimization_barrier(x).reshape(-1, batch)
    return _rows(x, rows.ravel()).reshape(*rows.shape, batch)


def _rows(x: jax.Array, rows: np.ndarray) -> jax.Array:
    """`x[rows]`. Where no row is taken often, the gradient gathers too, which beats scattering."""
    uses = np.bincount(rows, minlength=len(x))
    if uses.max() > MOST_GATHERED:
        return _take(x, rows)
    turns = np.arange(uses.max())[:, None]
    copies = np.argsort(rows, kind="stable").take(uses.cumsum() - uses + turns, mode="clip")

    def backward(_: None, y: jax.Array) -> tuple[jax.Array]:
        pairs = zip(turns < uses, copies, strict=True)
        parts = [jnp.where(used[:, None], _take(y, copy), 0) for used, copy in pairs]
        return (functools.reduce(jnp.add, parts),)

    take = jax.custom_vjp(lambda x: _take(x, rows))
    take.defvjp(lambda x: (take(x), None), backward)
    return take(x)


def _take(x: jax.Array, rows: np.ndarray) -> jax.Array:
    return x.at[rows.astype(np.int32)].get(mode="promise_in_bounds", wrap_negative_indices=False)


def max_over_places(y: jax.Array) -> jax.Array:
    """(places in a pooling window, n) -> (n,)"""
    return y[0] if len(y) == 1 else _max(y)


@jax.custom_vjp
def _max(y: jax.Array) -> jax.Array:
    return functools.reduce(jnp.maximum, y)  # unlike a reduction, it fuses with its readers


def _forward(y: jax.Array) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
    """The first maximum takes the gradient. JAX's own rule counts ties, in a further pass."""
    top = _max(y)
    winner = jnp.full_like(top, len(y) - 1)
    for place in reversed(range(len(y) - 1)):
        winner = jnp.where(y[place] == top, place, winner)
    return top, (winner, jnp.arange(len(y), dtype=y.dtype))


def _backward(saved: tuple[jax.Array, jax.Array], cotangent: jax.Array) -> tuple[jax.Array]:
    winner, places = saved
    return (jnp.where(winner == places[:, None], cotangent, 0),)


_max.defvjp(_forward, _backward)
