import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.signal import correlate

from fruda_jax.models.conv import native_conv, patch_conv
from fruda_jax.models.winograd import FEWEST_CHANNELS

CASES = [
    ((5, 5), (1, 1), "VALID", (2, 2)),
    ((5, 5), (2, 2), "VALID", (1, 1)),
    ((4, 6), (1, 1), "SAME", (1, 4)),
    ((3, 3), (2, 2), "SAME", (2, 2)),
]
WINOGRAD_CASES = [
    ((5, 5), (1, 1), "VALID", (2, 2)),
    ((3, 3), (1, 1), "SAME", (2, 2)),
    ((4, 5), (1, 1), "VALID", (1, 4)),
]


def arrays(size, channels):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(3, 13, 15, channels))
    # A blank region, where pooling meets ties. Winograd's rounding would settle them at random.
    x[0, :9] *= channels >= FEWEST_CHANNELS
    kernel = rng.normal(size=(*size, channels, 4)) / channels
    return [jnp.float32(a) for a in (x, kernel, rng.normal(size=4))]


@pytest.mark.parametrize("channels", [2, FEWEST_CHANNELS])
def test_patches_equal_scipy(channels):
    x, kernel, bias = arrays((5, 5), channels)
    expected = correlate(x[1], kernel[..., 3], "valid")[..., 0] + bias[3]
    result = patch_conv(x, kernel, bias, (1, 1), "VALID", (1, 1))
    np.testing.assert_allclose(result[1, ..., 3], expected, atol=1e-4)


@pytest.mark.parametrize(
    ("size", "strides", "padding", "pool", "channels"),
    [(*case, 2) for case in CASES] + [(*case, FEWEST_CHANNELS) for case in WINOGRAD_CASES],
)
def test_cpu_and_gpu_paths_agree_in_value_and_gradient(size, strides, padding, pool, channels):
    def both(convolve):
        def total(*inputs):
            y = convolve(*inputs, strides, padding, pool)
            return jnp.sin(y).sum(), y

        return jax.jit(jax.grad(total, (0, 1, 2), has_aux=True))(*arrays(size, channels))

    for ours, theirs in zip(
        *map(jax.tree.leaves, map(both, (patch_conv, native_conv))), strict=True
    ):
        np.testing.assert_allclose(ours, theirs, atol=1e-3, rtol=1e-4)
