"""A pooled convolution with fewer products, by Winograd's filtering (Lavin and Gray 2016).

A tile of 4 x 4 outputs of a 5 x 5 kernel takes 64 products a pair of channels, in place of 400.
The price is rounding: errors are some 1e-5 of the outputs' size.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from fruda_jax.models.patches import Pair, max_over_places, patches

TILE = 4
# The interpolation points; more would lose too many of float32's digits.
POINTS = (0, 1, -1, 2, -2, 0.5, -0.5)
FEWEST_CHANNELS = 8  # below this, the transforms cost more than they save


def suits(kernel: tuple[int, ...], strides: Pair, pool: Pair) -> bool:
    *size, channels, _ = kernel
    fits = all(3 <= side <= 5 for side in size) and not any(TILE % side for side in pool)
    return fits and strides == (1, 1) and channels >= FEWEST_CHANNELS


def transforms(side: int, tile: int = TILE) -> list[np.ndarray]:
    """Returns Winograd's matrices `inputs`, `kernel` and `outputs` for one axis.

    `outputs @ ((kernel @ k) * (inputs @ x))` correlates x with k.
    """
    size = tile + side - 1

    def evaluation(terms: int) -> np.ndarray:
        """Returns the matrix that evaluates a polynomial at the points and at infinity."""
        return np.vstack([np.vander(POINTS[: size - 1], terms, increasing=True), np.eye(terms)[-1]])

    inputs = np.linalg.inv(evaluation(size)).T
    scale = np.abs(inputs).max(axis=1, keepdims=True)
    return [inputs / scale, evaluation(side) * scale, evaluation(tile).T]


def convolve_and_pool(x: jax.Array, kernel: jax.Array, pool: Pair) -> jax.Array:
    """Convolves with no padding, and pools: (in, height, width, batch) -> (out, h', w', batch)."""
    size, (channels, features), batch = np.array(kernel.shape[:2]), kernel.shape[2:], x.shape[-1]
    down, across = pooled = (x.shape[1:3] - size + 1) // pool
    window = TILE + size - 1
    tiles = -(-pooled * pool // TILE)
    missing = np.maximum(TILE * (tiles - 1) + window - x.shape[1:3], 0)
    x = jnp.pad(x, ((0, 0), (0, missing[0]), (0, missing[1]), (0, 0)))
    to_points, kernel_to_points, from_points = zip(*map(transforms, size), strict=True)
    points = window.prod()

    x = _along_both(to_points, patches(x, window, (TILE, TILE), tiles).reshape(*window, -1))
    kernel = times(np.kron(*kernel_to_points), kernel.swapaxes(2, 3).reshape(size.prod(), -1))
    y = kernel.reshape(points, features, channels) @ x.reshape(points, channels, -1)
    y = _along_both(from_points, y.reshape(*window, -1))

    windows = TILE // pool[0], TILE // pool[1]
    y = y.reshape(windows[0], pool[0], windows[1], pool[1], -1).transpose(1, 3, 0, 2, 4)
    y = max_over_places(y.reshape(pool[0] * pool[1], -1))
    y = y.reshape(*windows, features, *tiles, batch).transpose(2, 3, 0, 4, 1, 5)
    return y.reshape(features, *(tiles * windows), batch)[:, :down, :across]


def _along_both(matrices: tuple[np.ndarray, ...], x: jax.Array) -> jax.Array:
    """Multiplies the first two of three axes, each by its matrix."""
    down, across = matrices
    x = times(down, x.reshape(len(x), -1)).reshape(len(down), *x.shape[1:])
    return times(np.broadcast_to(across, (len(down), *across.shape)), x)


def times(matrix: np.ndarray, x: jax.Array) -> jax.Array:
    """A matrix times x's first axis, or a stack of them times its second.

    JAX's own gradient would read the matrix by columns, at half the speed.
    """
    matrix = matrix.astype(np.float32)
    multiply = jnp.matmul if matrix.ndim > 2 else partial(jnp.tensordot, axes=1)
    product = jax.custom_vjp(lambda x: multiply(matrix, x))
    product.defvjp(lambda x: (product(x), None), lambda _, y: (multiply(matrix.mT.copy(), y),))
    return product(x)
