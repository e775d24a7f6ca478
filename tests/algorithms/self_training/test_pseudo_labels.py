import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.special import softmax

from fruda_jax.algorithms.self_training import pseudo_labels
from fruda_jax.protocol.hop.epochs import FEW_EDGES

UNIFORM = np.full(4, 0.25, np.float32)


def clusters(sizes, seed, bias=0.0, noise=1.2):
    """Separate clusters, and a classifier that names them noisily."""
    rng = np.random.default_rng(seed)
    labels = np.repeat(np.arange(4), sizes)
    features = 8 * np.eye(4, 6)[labels] + rng.normal(size=(len(labels), 6))
    logits = 2 * np.eye(4)[labels] + noise * rng.normal(size=(len(labels), 4)) + bias
    parts = features, softmax(logits, axis=1), np.ones(len(labels))
    return pseudo_labels.Predictions(*map(np.float32, parts)), labels


def guessed(target, balance, samples=400):
    slack = pseudo_labels.sampling_slack(UNIFORM, samples)
    return np.asarray(pseudo_labels.guess(target, UNIFORM, slack, 0.9, 8, balance))


def test_neighbours_equal_scipys_and_exclude_padding():
    target, _ = clusters([10] * 4, 0)
    target.real[30:] = 0
    centred = target.features[:30] - target.features[:30].mean(axis=0)
    expected = cdist(centred, centred, "cosine").argsort(axis=1)[:, 1:4]
    np.testing.assert_array_equal(pseudo_labels.nearest_neighbours(target, 3)[:30], expected)


def test_spreading_reaches_the_closed_form():
    target, _ = clusters([10] * 4, 0)
    graph = np.asarray(pseudo_labels.nearest_neighbours(target, 3))
    walk = np.eye(40)[graph].mean(axis=1)
    expected = 0.5 * np.linalg.solve(np.eye(40) - 0.5 * walk, target.probabilities)
    np.testing.assert_allclose(
        pseudo_labels.spread(target.probabilities, graph, 0.5), expected, atol=1e-5
    )


@pytest.mark.parametrize("seed", range(3))
def test_the_gate_rescues_a_swamped_class_but_leaves_a_skewed_target_alone(seed):
    swamped, labels = clusters([100] * 4, seed, bias=np.array([1.3, 0, 0, -1.0]))
    assert (guessed(swamped, False).argmax(1) == labels).mean() < 0.9
    assert (guessed(swamped, True).argmax(1) == labels).mean() > 0.98
    skewed, labels = clusters([340, 60, 0, 0], seed, noise=0.8)
    # A pool from a large domain, whose mix gets no allowance for chance.
    assert (guessed(skewed, True, 10**5).argmax(1) == labels).mean() > 0.98


@pytest.mark.parametrize("seed", range(3))
def test_a_confidently_misnamed_cluster_is_renamed_but_a_large_one_is_not_split(seed):
    target, labels = clusters([100] * 4, seed, noise=0.3)
    target.probabilities[labels == 3] = [0.94, 0.005, 0.005, 0.05]
    target.probabilities[labels < 3] = 0.96 * np.eye(4)[labels[labels < 3]] + 0.01
    assert (guessed(target, True).argmax(1) == labels).mean() == 0.75
    renamed, cost = pseudo_labels.renaming(target, UNIFORM, 0.9, 8)
    assert cost < FEW_EDGES and (renamed.argmax(1) == labels).all()
    skewed, _ = clusters([200, 100, 100, 0], seed)
    assert pseudo_labels.renaming(skewed, UNIFORM, 0.9, 8)[1] > FEW_EDGES


def test_balance_leaves_differences_that_chance_explains():
    target, labels = clusters([118, 82, 110, 90], 0, noise=0.8)
    assert (guessed(target, True).argmax(1) == labels).all()
