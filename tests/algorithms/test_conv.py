import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.signal import correlate

from fruda_jax.models.conv import native_conv, patch_conv

CASES = [
    ((5, 5), (1, 1), "VALID", (2, 2)),
    ((5, 5), (2, 2), "VALID", (1, 1)),
    ((4, 6), (1, 1), "SAME", (1, 4)),
    ((3, 3), (2, 2), "SAME", (2, 2)),
]


def arrays(size):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(3, 13, 15, 2))
    x[0, :9] = 0  # a blank region, where pooling meets ties
    return [jnp.float32(a) for a in (x, rng.normal(size=(*size, 2, 4)), rng.normal(size=4))]


def test_patches_equal_scipy():
    x, kernel, bias = arrays((5, 5))
    expected = correlate(x[1], kernel[..., 3], "valid")[..., 0] + bias[3]
    result = patch_conv(x, kernel, bias, (1, 1), "VALID", (1, 1))
    np.testing.assert_allclose(result[1, ..., 3], expected, atol=1e-4)


@pytest.mark.parametrize(("size", "strides", "padding", "pool"), CASES)
def test_cpu_and_gpu_paths_agree_in_value_and_gradient(size, strides, padding, pool):
    def both(convolve):
        def total(*inputs):
            y = convolve(*inputs, strides, padding, pool)
            return jnp.sin(y).sum(), y

        return jax.jit(jax.grad(total, (0, 1, 2), has_aux=True))(*arrays(size))

    for ours, theirs in zip(
        *map(jax.tree.leaves, map(both, (patch_conv, native_conv))), strict=True
    ):
        np.testing.assert_allclose(ours, theirs, atol=1e-3)
