import jax
import numpy as np
import pytest

from fruda_jax.algorithms.self_training.augmentation import Augmentation, augment
from fruda_jax.algorithms.training import sgd, supervised
from fruda_jax.frontends import pixels, spectrogram
from fruda_jax.models.encoders import Perceptron
from fruda_jax.models.network import Network


def test_zero_strength_changes_nothing():
    x = np.random.default_rng(0).random((2, 8, 9, 3), np.float32)
    np.testing.assert_array_equal(augment(jax.random.key(0), x, Augmentation()), x)


@pytest.mark.parametrize("frontend", [pixels.FRONTEND, spectrogram.FRONTEND])
def test_without_the_elastic_field_rows_and_columns_never_mix(frontend):
    """Any rotation or shear would make a ramp along one axis vary along the other."""
    strength = Augmentation(**frontend.augmentation)._replace(elastic=0, shading=0, noise=0)
    ramps = np.float32(np.broadcast_to(np.moveaxis(np.mgrid[:20, :24], 0, -1), (16, 20, 24, 2)))
    warped = np.asarray(augment(jax.random.key(1), ramps, strength))
    assert np.ptp(warped[..., 0], axis=2).max() < 1e-3
    assert np.ptp(warped[..., 1], axis=1).max() < 1e-3
    assert np.abs(warped - ramps).max() > 1


@pytest.mark.slow
def test_batches_changed_ahead_train_as_those_changed_at_each_step():
    rng, key, network = np.random.default_rng(0), jax.random.key(0), Network(Perceptron(4), 2)
    samples = rng.integers(256, size=(3, 5, 6, 7, 1), dtype=np.uint8)
    labels = rng.dirichlet([1, 1], (3, 5)).astype(np.float32)
    strength = Augmentation(shift=0.2, clutter=1)
    recipe = sgd.Recipe(network, (6, 7, 1), 0.1, optimiser="sgd", augmentation=strength)
    start = jax.device_get(sgd.init(recipe, network.init(key, samples[0])))
    one_by_one, step = start, jax.jit(sgd.step, static_argnums=(0, 1))
    for number, batch in enumerate(zip(samples, labels, strict=True)):
        one_by_one, _ = step(
            recipe, supervised.loss, one_by_one, jax.random.fold_in(key, number), batch
        )
    together, _ = supervised.steps(recipe, start, key, (samples, labels))
    jax.tree.map(lambda *both: np.testing.assert_allclose(*both, atol=1e-5), together, one_by_one)
