import jax
import numpy as np
import pytest

from fruda_jax.algorithms.augment import Augmentation, augment
from fruda_jax.protocol.methods import AUGMENTATIONS


def test_zero_strength_changes_nothing():
    x = np.random.default_rng(0).random((2, 8, 9, 3), np.float32)
    np.testing.assert_array_equal(augment(jax.random.key(0), x, Augmentation()), x)


@pytest.mark.parametrize("kind", AUGMENTATIONS)
def test_without_the_elastic_field_rows_and_columns_never_mix(kind):
    """Any rotation or shear would make a ramp along one axis vary along the other."""
    strength = AUGMENTATIONS[kind]._replace(elastic=0, shading=0, noise=0)
    ramps = np.float32(np.broadcast_to(np.moveaxis(np.mgrid[:20, :24], 0, -1), (16, 20, 24, 2)))
    warped = np.asarray(augment(jax.random.key(1), ramps, strength))
    assert np.ptp(warped[..., 0], axis=2).max() < 1e-3
    assert np.ptp(warped[..., 1], axis=1).max() < 1e-3
    assert np.abs(warped - ramps).max() > 1
