import numpy as np
import pytest

from fruda_jax.algorithms.alignment.outliers import without_outliers
from fruda_jax.algorithms.alignment.profile import profile_of, shrunk
from tests.algorithms.alignment.test_moves import site

SOURCE = profile_of(*site(0), 3)


@pytest.mark.parametrize("seed", range(1, 5))
@pytest.mark.parametrize("columns", [[2], slice(None)])
def test_a_tenth_of_wild_rows_leaves_the_moments_as_they_were(seed, columns):
    clean = site(seed)[0]
    spoilt = clean.copy()
    spoilt[::10, columns] += 20 * seed
    found = without_outliers(SOURCE, spoilt)
    np.testing.assert_allclose(found.mean(axis=0), clean.mean(axis=0), atol=0.15)
    np.testing.assert_allclose(found.std(axis=0), clean.std(axis=0), rtol=0.1)


@pytest.mark.parametrize(("gain", "shift"), [(1, 0), (1, 50), (6, -20)])
def test_a_rare_class_and_a_site_that_moved_as_a_whole_are_no_outliers(gain, shift):
    features = gain * site(1, prior=[0.5, 0.48, 0.02])[0] + shift
    # The rare class has 2% of the rows. Only its own tail may pass the limit.
    assert (without_outliers(SOURCE, features) != features).any(axis=1).mean() < 0.005


def test_shrunk_means_lie_as_far_apart_as_new_samples_do_along_them():
    rng, labels = np.random.default_rng(0), np.arange(200) % 2
    true = np.full(2000, 0.1)
    found = profile_of(np.float32(np.outer(labels, true) + rng.normal(size=(200, 2000))), labels, 2)
    raw, nearer = (np.diff(own.means, axis=0)[0] for own in (found, shrunk(found, 200)))
    assert raw @ raw > 2.5 * raw @ true and nearer @ raw == pytest.approx(true @ raw, rel=0.2)
    variances = [own.moments(own.prior)[1] for own in (found, shrunk(found, 200))]
    np.testing.assert_allclose(*variances, rtol=1e-3)
