"""One contract for every move, and each one's maths against NumPy and SciPy."""

import numpy as np
import pytest
from scipy.linalg import inv, sqrtm

from fruda_jax.algorithms.alignment import clusters, moves
from fruda_jax.algorithms.alignment.moves import transport
from fruda_jax.algorithms.alignment.profile import profile_of
from fruda_jax.algorithms.padding import Padded
from fruda_jax.config.schema import AFFINE_MOVES
from fruda_jax.models.network import classify

WIDTH, CENTRES = 5, 4 * np.eye(3, 5)
every_move = pytest.mark.parametrize("name", AFFINE_MOVES)


def site(seed, count=900, prior=None):
    rng = np.random.default_rng(seed)
    labels = rng.choice(3, count, p=prior)
    return np.float32(CENTRES[labels] + rng.normal(size=(count, WIDTH))), labels


def moved(name, source, features, prior=None):
    affine = moves.named(name)(
        source, Padded.of(features), source.prior if prior is None else prior
    )
    gain, shift, down, up = map(np.asarray, affine)
    return features * gain + features @ down @ up + shift, affine


@pytest.fixture(scope="module")
def source():
    return profile_of(*site(0), 3)


@every_move
def test_a_move_leaves_the_collaborators_own_samples_where_they_are(source, name):
    features = site(0)[0]
    np.testing.assert_allclose(moved(name, source, features)[0], features, atol=0.02)


@every_move
def test_a_move_that_knows_the_mix_does_not_take_skew_for_a_shift(source, name):
    prior = np.float32([0.8, 0.15, 0.05])
    features = site(1, prior=prior)[0]
    assert np.abs(moved(name, source, features, prior)[0] - features).mean() < 0.15


@every_move
@pytest.mark.parametrize("seed", range(3))
def test_a_move_folds_into_the_classifier_and_ignores_the_samples_order(source, name, seed):
    rng = np.random.default_rng(seed)
    features = np.float32(site(seed)[0] @ rng.normal(size=(WIDTH, WIDTH)) + rng.normal(size=WIDTH))
    hidden = {"kernel": (WIDTH, 4), "bias": (4,), "out": (4, 3)}
    classifier = {"kernel": rng.normal(size=(WIDTH, 3)), "bias": rng.normal(size=3)}
    classifier["hidden"] = {part: rng.normal(size=shape) for part, shape in hidden.items()}
    result, affine = moved(name, source, features)
    np.testing.assert_allclose(
        classify(affine.before(classifier), features), classify(classifier, result), atol=1e-3
    )
    np.testing.assert_allclose(moved(name, source, features[::-1])[0][::-1], result, atol=2e-3)


@every_move
@pytest.mark.parametrize("count", [1, 4, 50])
def test_a_move_is_finite_on_few_and_constant_samples(source, name, count):
    assert np.isfinite(moved(name, source, np.full((count, WIDTH), 7, np.float32))[0]).all()


def test_columns_take_the_collaborators_means_and_spreads(source):
    result = moved("columns", source, 1.5 * site(1)[0] - 9)[0]
    np.testing.assert_allclose(result.mean(axis=0), site(0)[0].mean(axis=0), atol=1e-3)
    np.testing.assert_allclose(result.std(axis=0), site(0)[0].std(axis=0), rtol=0.07)


def test_transport_is_the_map_between_the_two_shrunk_gaussians(source):
    features = np.float32(site(1)[0] @ (np.eye(WIDTH) + np.tri(WIDTH) / 3) + 2)
    there, here = (np.cov(rows.T, bias=True) for rows in (site(0)[0], features))
    ridge = transport.SHRINKAGE * np.trace(there) / WIDTH * np.eye(WIDTH)
    root = sqrtm(here + ridge)
    monge = inv(root) @ sqrtm(root @ (there + ridge) @ root) @ inv(root)
    expected = (features - features.mean(axis=0)) @ monge + site(0)[0].mean(axis=0)
    np.testing.assert_allclose(moved("transport", source, features)[0], expected, atol=5e-3)


def test_principal_directions_are_the_singular_vectors():
    features = np.float32(np.random.default_rng(0).normal(size=(300, 60)) * 0.8 ** np.arange(60))
    values, directions = Padded.of(features).principal(4)
    _, singular, right = np.linalg.svd(features - features.mean(axis=0), full_matrices=False)
    np.testing.assert_allclose(values, singular[:4] ** 2 / 300, rtol=1e-3)
    np.testing.assert_allclose(np.abs(right[:4] @ directions), np.eye(4), atol=1e-2)


def test_clusters_mend_a_misplaced_border_as_far_as_they_count():
    features, labels = site(2)
    target = Padded.of(features)
    odds = np.exp(target.features @ CENTRES.T / 4 + np.array([2.5, 0, 0]))
    votes, points = odds / odds.sum(axis=1, keepdims=True), clusters.components(target)
    before, after = (
        np.mean(clusters.fit_em(points, votes, evidence).argmax(axis=1)[:900] == labels)
        for evidence in (0.0, 0.6)
    )
    assert before == pytest.approx(np.mean(votes.argmax(axis=1)[:900] == labels))
    assert before < 0.93 < 0.98 < after


@pytest.mark.parametrize("counts", [(300, 40, 12), (300, 40, 1), (8, 3, 0)])
def test_a_profile_holds_each_classes_moments(counts):
    labels = np.repeat(range(3), counts)
    features = np.float32(CENTRES[labels] + np.random.default_rng(0).normal(size=(len(labels), 5)))
    profile = profile_of(features, labels, 3)
    np.testing.assert_allclose(profile.prior, np.divide(counts, len(labels)), atol=1e-6)
    for label in np.unique(labels):
        own = features[labels == label]
        np.testing.assert_allclose(profile.means[label], own.mean(axis=0), atol=1e-4)
        np.testing.assert_allclose(profile.variances[label], own.var(axis=0), atol=1e-3)
