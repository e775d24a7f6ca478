"""Convolution followed by max pooling, arranged so that it is fast on CPUs.

Inside `lax.scan`, XLA's CPU convolution is ten times slower than outside. So on CPUs the layer is
one matrix product over patches. Other devices use `lax.conv`, with the same parameters.
"""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

Pair = tuple[int, int]


class Conv(nn.Module):
    """(batch, height, width, in) -> (batch, height', width', features)."""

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
        convolve = patch_conv if jax.default_backend() == "cpu" else native_conv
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
    """The batch goes last, so that patches are copied and pooled in whole vectors."""
    pads = jax.lax.padtype_to_pads(x.shape[1:3], kernel.shape[:2], strides, padding)
    x = jnp.pad(x.transpose(3, 1, 2, 0), ((0, 0), *pads, (0, 0)))
    kernels = _shifted_kernels(kernel, strides, pool)
    phases, features, *window, _ = kernels.shape
    rows = _patch_rows(x.shape[:3], window, (strides[0] * pool[0], strides[1] * pool[1]))
    batch = x.shape[-1]
    patches = x.reshape(-1, batch).at[rows.ravel()].get(mode="promise_in_bounds")
    y = kernels.reshape(phases * features, -1) @ patches.reshape(kernels[0, 0].size, -1)
    y = _max_over_phases(y.reshape(phases, features, -1)) if phases > 1 else y
    return (y + bias[:, None]).reshape(features, *rows.shape[-2:], batch).transpose(3, 1, 2, 0)


def _shifted_kernels(kernel: jax.Array, strides: Pair, pool: Pair) -> jax.Array:
    """One copy for each place in a pooling window, so that all places share one patch.

    Returns (places, out, height, width, in).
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


def _patch_rows(shape: tuple[int, ...], window: list[int], step: Pair) -> np.ndarray:
    """Indices into (channels, height, width), shaped (*window, channels, down, across)."""
    channels, height, width = shape
    i, j, channel, top, left = np.ix_(
        range(window[0]),
        range(window[1]),
        range(channels),
        range(0, height - window[0] + 1, step[0]),
        range(0, width - window[1] + 1, step[1]),
    )
    return ((channel * height + top + i) * width + left + j).astype(np.int32)


@jax.custom_vjp
def _max_over_phases(y: jax.Array) -> jax.Array:
    return y.max(axis=0)


def _max_forward(y: jax.Array) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
    top = y.max(axis=0)
    return top, (y, top)


def _max_backward(saved: tuple[jax.Array, jax.Array], cotangent: jax.Array) -> tuple[jax.Array]:
    """The first maximum takes the gradient. JAX's own rule counts ties, in a further pass."""
    y, top = saved
    winner = jnp.full_like(top, len(y) - 1)
    for phase in reversed(range(len(y) - 1)):
        winner = jnp.where(y[phase] == top, phase, winner)
    phases = jnp.arange(len(y), dtype=y.dtype)[:, None, None]
    return (jnp.where(winner == phases, cotangent, 0),)


_max_over_phases.defvjp(_max_forward, _max_backward)
