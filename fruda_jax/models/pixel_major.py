"""A ResNet's convolutions and pooling for training on CPUs, as gathers and matrix products.

Arrays are (height, width, batch, channels), so that a gather moves a whole batch's pixel at once.
The batch is never merged with another axis, and devices can share it. The padding is that which
keeps the size at a stride of 1.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fruda_jax.models import patches, winograd


def convolve(x: jax.Array, kernel: jax.Array, strides: Sequence[int], *_: Any, **__: Any) -> Any:
    """Replaces `lax.conv_general_dilated` in this layout, for a square kernel of odd size."""
    side, stride = len(kernel), strides[0]
    if side == 1:
        return x[::stride, ::stride] @ kernel[0, 0]
    if kernel.shape[2] < winograd.FEWEST_CHANNELS:
        return _of_few_channels(x, kernel, stride)
    if side == 3 and stride == 1 and x.dtype == jnp.float32:  # bfloat16 has too few digits
        return _by_winograd(x, kernel)
    columns = _gathered(x, _windows(x, side, stride, side // 2))
    return jnp.einsum("ijhwbc,ijcf->hwbf", columns, kernel)


def max_pool(x: jax.Array) -> jax.Array:
    """Max-pools 3 x 3 windows at a stride of 2. Of several maxima, the first takes the gradient."""
    windows = _windows(x, 3, 2, 1)
    rows, pixels = windows.reshape(9, -1), x.reshape(-1, *x.shape[2:])
    readings = patches.readings(rows.ravel(), len(pixels))

    def forward(pixels: jax.Array) -> tuple[jax.Array, jax.Array]:
        pixels = jax.lax.optimization_barrier(pixels)
        return patches.first_maximum([patches.take(pixels, own, -jnp.inf) for own in rows])

    def backward(winner: jax.Array, y: jax.Array) -> tuple[jax.Array]:
        winner, y = jax.lax.optimization_barrier((winner, y))
        total = jnp.zeros((), y.dtype)
        for place, window in zip(*np.divmod(readings, len(y)), strict=True):
            has_won = patches.take(winner, window) == place.astype(y.dtype)[:, None, None]
            total += jnp.where(has_won, patches.take(y, window), 0)
        return (total,)

    pool = jax.custom_vjp(lambda pixels: forward(pixels)[0])
    pool.defvjp(forward, backward)
    return jnp.reshape(pool(pixels), (*windows.shape[2:], *x.shape[2:]))


def _of_few_channels(x: jax.Array, kernel: jax.Array, stride: int) -> jax.Array:
    side, count = len(kernel), [-(-length // stride) for length in x.shape[:2]]
    margin = side // 2, side // 2
    x = jnp.pad(x.transpose(3, 0, 1, 2), ((0, 0), margin, margin, (0, 0)))
    columns = patches.patches(x, (side, side), (stride, stride), count)
    return jnp.einsum("ijchwb,ijcf->hwbf", columns, kernel)


def _by_winograd(x: jax.Array, kernel: jax.Array) -> jax.Array:
    height, width = x.shape[:2]
    tile = min((3, 4), key=lambda tile: (tile + 2) ** 2 * -(-height // tile) * -(-width // tile))
    to_points, kernel_to_points, from_points = (np.kron(m, m) for m in winograd.transforms(3, tile))
    tiles = _gathered(x, _windows(x, tile + 2, tile, 1))
    points = winograd.times(to_points, tiles.reshape(-1, *tiles.shape[2:]))
    kernel = winograd.times(kernel_to_points, kernel.reshape(9, *kernel.shape[2:]))
    y = winograd.times(from_points, jnp.einsum("phwbc,pcf->phwbf", points, kernel))
    places = np.arange(np.prod(y.shape[:3])).reshape(tile, tile, *y.shape[1:3])
    places = places.transpose(2, 0, 3, 1).reshape(tile * y.shape[1], -1)
    return _gathered(y, places[:height, :width])


def _windows(x: jax.Array, side: int, step: int, margin: int) -> np.ndarray:
    """Returns the flat index of each pixel in each window, or -1 beyond the edge.

    The shape is (side, side, windows down, windows across).
    """
    height, width = x.shape[:2]
    i, j, down, across = np.ix_(
        range(side), range(side), range(0, height, step), range(0, width, step)
    )
    row, column = down + i - margin, across + j - margin
    is_inside = (row >= 0) & (row < height) & (column >= 0) & (column < width)
    return np.where(is_inside, row * width + column, -1)


def _gathered(x: jax.Array, pixels: np.ndarray) -> jax.Array:
    x = jax.lax.optimization_barrier(x).reshape(-1, *x.shape[-2:])
    return patches.gather(x, pixels.ravel()).reshape(*pixels.shape, *x.shape[1:])
