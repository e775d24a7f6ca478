"""What the CPU's convolutions are made of: gathers that move whole vectors, and maxima."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

Pair = tuple[int, int]
MOST_GATHERED = 4


def patches(x: jax.Array, window: Any, step: Any, count: Any) -> jax.Array:
    """Extracts patches: (channels, height, width, batch) -> (*window, channels, *count, batch)."""
    channels, height, width, batch = x.shape
    i, j, channel, down, across = np.ix_(*map(range, (*window, channels, *count)))
    rows = (channel * height + down * step[0] + i) * width + across * step[1] + j
    # Without the barrier, XLA computes a pixel anew for each patch that it is in.
    x = jax.lax.optimization_barrier(x).reshape(-1, batch)
    return gather(x, rows.ravel()).reshape(*rows.shape, batch)


def gather(x: jax.Array, rows: np.ndarray) -> jax.Array:
    """Returns `take(x, rows)`, with a faster gradient where no row is taken often.

    The gradient then gathers too, which beats scattering.
    """
    if np.bincount(rows[rows >= 0]).max() > MOST_GATHERED:
        return take(x, rows)
    copies = readings(rows, len(x))

    def backward(_: None, y: jax.Array) -> tuple[jax.Array]:
        return (functools.reduce(jnp.add, [take(y, copy) for copy in copies]),)

    gathered = jax.custom_vjp(lambda x: take(x, rows))
    gathered.defvjp(lambda x: (gathered(x), None), backward)
    return gathered(x)


def readings(rows: np.ndarray, count: int) -> np.ndarray:
    """Returns the positions in `rows` at which each of `count` rows is named.

    The result is (most uses, count): each row's first position, its second, and so on, and then -1.
    """
    uses = np.bincount(rows[rows >= 0], minlength=count)
    turns, order = np.arange(uses.max())[:, None], np.argsort(rows, kind="stable")[-uses.sum() :]
    return np.where(turns < uses, order.take(uses.cumsum() - uses + turns, mode="clip"), -1)


def take(x: jax.Array, rows: np.ndarray, fill: float = 0.0) -> jax.Array:
    """`x[rows]`, with `fill` for row -1."""
    places = rows.clip(0).astype(np.int32)
    taken = x.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)
    if rows.min() >= 0:
        return taken
    return jnp.where((rows >= 0).reshape(-1, *[1] * (x.ndim - 1)), taken, fill)


def first_maximum(y: Sequence[jax.Array]) -> tuple[jax.Array, jax.Array]:
    """Returns the elementwise maximum of these arrays, and the index of the first that has it."""
    top = functools.reduce(jnp.maximum, y)
    winner = jnp.full_like(top, len(y) - 1)
    for place in reversed(range(len(y) - 1)):
        winner = jnp.where(y[place] == top, place, winner)
    return top, winner


def max_over_places(y: jax.Array) -> jax.Array:
    """Takes the maximum over a pooling window: (places in the window, n) -> (n,)."""
    return y[0] if len(y) == 1 else _max(y)


@jax.custom_vjp
def _max(y: jax.Array) -> jax.Array:
    return functools.reduce(jnp.maximum, y)  # unlike a reduction, it fuses with its readers


def _forward(y: jax.Array) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
    """Runs `_max`, and saves the first maximum's place, which alone takes the gradient.

    JAX's own rule counts ties, in a further pass.
    """
    top, winner = first_maximum(list(y))
    return top, (winner, jnp.arange(len(y), dtype=y.dtype))


def _backward(saved: tuple[jax.Array, jax.Array], cotangent: jax.Array) -> tuple[jax.Array]:
    winner, places = saved
    return (jnp.where(winner == places[:, None], cotangent, 0),)


_max.defvjp(_forward, _backward)
