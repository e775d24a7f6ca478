"""Convolution followed by max pooling, arranged so that it is fast on CPUs.

Inside `lax.scan`, XLA's CPU convolution is ten times slower than outside. So on CPUs the layer is
a matrix product over patches. Other devices use `lax.conv`, with the same parameters.
"""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from fruda_jax.models import winograd
from fruda_jax.models.patches import Pair, max_over_places, patches

_is_exporting = ContextVar("is_exporting", default=False)


@contextlib.contextmanager
def natively() -> Iterator[None]:
    """Makes layers use native operations within this context, for a trace that is exported."""
    token = _is_exporting.set(True)
    try:
        yield
    finally:
        _is_exporting.reset(token)


def is_exporting() -> bool:
    return _is_exporting.get()


def uses_patches() -> bool:
    return jax.default_backend() == "cpu" and not is_exporting()


class Conv(nn.Module):
    """A convolution with max pooling: (batch, height, width, in) -> (batch, h', w', features)."""

    features: int
    kernel_size: Pair
    strides: Pair = (1, 1)
    padding: str = "VALID"
    pool: Pair = (1, 1)

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        shape = (*self.kernel_size, x.shape[-1], self.features)
        kernel = self.param("kernel", nn.initializers.lecun_normal(), shape)
        bias = self.param("bias", nn.initializers.zeros, (self.features,))
        convolve = patch_conv if uses_patches() else native_conv
        return convolve(x, kernel, bias, self.strides, self.padding, self.pool)


def native_conv(
    x: jax.Array, kernel: jax.Array, bias: jax.Array, strides: Pair, padding: str, pool: Pair
) -> jax.Array:
    layout = ("NHWC", "HWIO", "NHWC")
    y = jax.lax.conv_general_dilated(x, kernel, strides, padding, dimension_numbers=layout) + bias
    return y if pool == (1, 1) else nn.max_pool(y, pool, pool)


def patch_conv(
    x: jax.Array, kernel: jax.Array, bias: jax.Array, strides: Pair, padding: str, pool: Pair
) -> jax.Array:
    pads = jax.lax.padtype_to_pads(x.shape[1:3], kernel.shape[:2], strides, padding)
    x = jnp.pad(x.transpose(3, 1, 2, 0), ((0, 0), *pads, (0, 0)))
    if winograd.suits(kernel.shape, strides, pool):
        y = winograd.convolve_and_pool(x, kernel, pool)
    else:
        y = _convolve_and_pool(x, kernel, strides, pool)
    return (y + bias[:, None, None, None]).transpose(3, 1, 2, 0)


def _convolve_and_pool(x: jax.Array, kernel: jax.Array, strides: Pair, pool: Pair) -> jax.Array:
    """Convolves with no padding, and pools: (in, height, width, batch) -> (out, h', w', batch)."""
    kernels = _shifted_kernels(kernel, strides, pool)
    places, features, *window, _ = kernels.shape
    step = np.multiply(strides, pool)
    count = (x.shape[1:3] - np.array(window)) // step + 1
    columns = patches(x, window, step, count).reshape(kernels[0, 0].size, -1)
    y = kernels.reshape(places * features, -1) @ columns
    return max_over_places(y.reshape(places, -1)).reshape(features, *count, -1)


def _shifted_kernels(kernel: jax.Array, strides: Pair, pool: Pair) -> jax.Array:
    """Returns a shifted copy of the kernel for each place in a pooling window.

    All places then share one patch. The result is (places, out, height, width, in).
    """
    down, across = (pool[0] - 1) * strides[0], (pool[1] - 1) * strides[1]
    kernel = kernel.transpose(3, 0, 1, 2)
    return jnp.stack(
        [
            jnp.pad(kernel, ((0, 0), (i, down - i), (j, across - j), (0, 0)))
            for i in range(0, down + 1, strides[0])
            for j in range(0, across + 1, strides[1])
        ]
    )
