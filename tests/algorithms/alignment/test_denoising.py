"""What the receiving site makes of a noisy packet, on Gaussian classes whose truth is known."""

import numpy as np
import pytest

from fruda_jax.algorithms.alignment.denoising import denoised
from fruda_jax.algorithms.alignment.profile import profile_of
from fruda_jax.algorithms.padding import Padded


def site(rng, offsets, count=400):
    """Two equally common classes at minus and plus `offsets`, with unit variance within each."""
    labels = np.arange(count) % 2
    features = rng.normal(size=(count, len(offsets))) + np.outer(2 * labels - 1, offsets)
    return np.float32(features), labels


def packet(rng, offsets, noise):
    """Bayes's classifier, and the profile with noise in its means."""
    profile = profile_of(*site(rng, offsets, 4000), classes=2)
    means = profile.means + rng.normal(size=profile.means.shape) * noise / profile.prior[:, None]
    kernel = np.float32(np.stack([-offsets, offsets], axis=1))
    return {"kernel": kernel, "bias": np.zeros(2, np.float32)}, profile._replace(means=means)


@pytest.mark.parametrize("seed", range(3))
def test_class_means_in_many_columns_come_much_nearer_the_truth(seed):
    rng, offsets, noise = np.random.default_rng(seed), np.full(200, 0.2), 0.15
    classifier, noisy = packet(rng, offsets, noise)
    _, found = denoised(classifier, noisy, Padded.of(site(rng, offsets)[0]), noise)
    before, after = (
        np.linalg.norm(np.diff(profile.means, axis=0) - 2 * offsets) for profile in (noisy, found)
    )
    assert after < before / 2


@pytest.mark.parametrize("missing", [0.0, 0.65, 0.9, 0.99])
@pytest.mark.parametrize("seed", range(3))
def test_a_mostly_imputed_column_keeps_a_plausible_weight(seed, missing):
    rng, offsets, noise = np.random.default_rng(seed), np.full(6, 0.6), 0.02
    features = site(rng, offsets)[0]
    features[rng.random(len(features)) < missing, :2] = 0
    found, _ = denoised(*packet(rng, offsets, noise), Padded.of(features), noise)
    # By Bayes's rule, each column's weight is twice its offset. Imputing also lowers a column's
    # covariances, which are not made up for, so it seems up to twice as informative.
    ratios = np.diff(found["kernel"])[:, 0] / (2 * offsets)
    assert ratios.min() > 0.5 and ratios.max() < 2
