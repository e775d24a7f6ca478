import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.special import softmax

from fruda_jax.algorithms import ocs, refine, trust

UNIFORM = np.full(4, 0.25, np.float32)


def clusters(sizes, seed, bias=0.0, noise=1.2):
    """Separate clusters, and a classifier that names them noisily."""
    rng = np.random.default_rng(seed)
    labels = np.repeat(np.arange(4), sizes)
    features = 8 * np.eye(4, 6)[labels] + rng.normal(size=(len(labels), 6))
    logits = 2 * np.eye(4)[labels] + noise * rng.normal(size=(len(labels), 4)) + bias
    parts = features, softmax(logits, axis=1), np.ones(len(labels))
    return refine.Pool(*map(np.float32, parts)), labels


def guessed(pool, balance, samples=400):
    return np.asarray(
        refine.guess(pool, UNIFORM, refine.sampling_slack(UNIFORM, samples), 0.9, 8, balance).labels
    )


def test_neighbours_equal_scipys_and_exclude_padding():
    pool, _ = clusters([10] * 4, 0)
    pool.real[30:] = 0
    centred = pool.features[:30] - pool.features[:30].mean(axis=0)
    expected = cdist(centred, centred, "cosine").argsort(axis=1)[:, 1:4]
    np.testing.assert_array_equal(refine.nearest_neighbours(pool, 3)[:30], expected)


def test_spreading_reaches_the_closed_form():
    pool, _ = clusters([10] * 4, 0)
    graph = np.asarray(refine.nearest_neighbours(pool, 3))
    walk = np.eye(40)[graph].mean(axis=1)
    expected = 0.5 * np.linalg.solve(np.eye(40) - 0.5 * walk, pool.probabilities)
    np.testing.assert_allclose(refine.spread(pool.probabilities, graph, 0.5), expected, atol=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_the_gate_rescues_a_swamped_class_but_leaves_a_skewed_target_alone(seed):
    swamped, labels = clusters([100] * 4, seed, bias=np.array([1.3, 0, 0, -1.0]))
    assert (guessed(swamped, "never").argmax(1) == labels).mean() < 0.9
    assert (guessed(swamped, "gated").argmax(1) == labels).mean() > 0.98
    skewed, labels = clusters([340, 60, 0, 0], seed, noise=0.8)
    # A pool from a large domain, whose mix gets no allowance for chance.
    assert (guessed(skewed, "always", 10**5).argmax(1) == labels).mean() < 0.9
    assert (guessed(skewed, "gated", 10**5).argmax(1) == labels).mean() > 0.98


@pytest.mark.parametrize("seed", range(3))
def test_a_confidently_misnamed_cluster_is_renamed_but_a_large_one_is_not_split(seed):
    pool, labels = clusters([100] * 4, seed, noise=0.3)
    pool.probabilities[labels == 3] = [0.94, 0.005, 0.005, 0.05]
    pool.probabilities[labels < 3] = 0.96 * np.eye(4)[labels[labels < 3]] + 0.01
    assert (guessed(pool, "gated").argmax(1) == labels).mean() == 0.75
    renamed, clean = refine.renaming(pool, UNIFORM, 0.9, 8)
    assert clean and (renamed.argmax(1) == labels).all()
    skewed, _ = clusters([200, 100, 100, 0], seed)
    assert not refine.renaming(skewed, UNIFORM, 0.9, 8)[1]


def test_one_class_of_strangers_is_no_swap_but_two_are():
    after = np.repeat(np.arange(10), 100)
    assert not trust.swapped(np.where(after == 6, 9, after), after, 10)
    assert trust.swapped(np.where(np.isin(after, (6, 9)), 15 - after, after), after, 10)


def test_a_later_hop_has_merged_classes_only_if_it_strays_farther_from_the_mix():
    whole = np.repeat(np.arange(4), 100)
    assert trust.merged(whole, np.minimum(whole, 2), UNIFORM)
    assert not trust.merged(np.minimum(whole, 2), whole, UNIFORM)
    assert not trust.merged(np.minimum(whole, 2), np.maximum(whole, 1), UNIFORM)


def test_balance_leaves_differences_that_chance_explains():
    pool, labels = clusters([118, 82, 110, 90], 0, noise=0.8)
    assert (guessed(pool, "gated").argmax(1) == labels).all()


def test_continuity_is_the_worst_classes_smoothed_share():
    after = np.repeat(np.arange(10), 100)
    before = after.copy()
    before[:70] = 1
    assert trust.continuity(before, after, 10) == pytest.approx((30 + 5 * 0.93) / 105)
    assert trust.continuity(before, after, 14) == trust.continuity(before, after, 10)  # absent ones


@pytest.mark.parametrize("classes", [2, 10, 345])
@pytest.mark.parametrize("seed", range(3))
def test_continuity_separates_good_from_failed_hops_with_any_number_of_classes(classes, seed):
    rng = np.random.default_rng(seed)
    after = rng.integers(classes, size=max(2048, 16 * classes))
    noisy = np.where(rng.random(len(after)) < 0.6, after, rng.integers(classes, size=len(after)))
    renamed = np.where(after < max(1, classes // 5), classes - 1, noisy)
    assert trust.continuity(noisy, after, classes) > 0.35
    assert trust.continuity(renamed, after, classes) < 0.2


def test_a_hop_is_needless_only_if_it_changes_more_than_the_shift_explains():
    def predictions(confidence, changed):
        rows = np.tile([confidence, 1 - confidence], (100, 1))
        rows[:changed] = rows[:changed, ::-1]
        return rows

    assert trust.needless(predictions(0.9, 0), predictions(0.99, 12), 0.1)
    assert not trust.needless(predictions(0.9, 0), predictions(0.99, 0), 0.1)
    assert not trust.needless(predictions(0.8, 0), predictions(0.99, 60), 0.1)


def test_the_screen_passes_over_only_a_mix_clearly_worse_than_the_best():
    counts = [[40, 35, 25], [37, 35, 28], [70, 30, 0], [20, 30, 50]]  # gaps: 0.1, 0.13, 0.2, 0.35
    predicted = np.array([np.repeat(range(3), row) for row in counts])
    mix = np.array([0.5, 0.35, 0.15])
    assert ocs.passed_over(predicted[[0, 1, 3]], mix).tolist() == [False, False, True]
    assert not ocs.passed_over(predicted[[2, 2]], mix).any()


def test_ocs_bound_is_the_papers():
    errors, constants, gaps = np.random.default_rng(0).random((3, 20))
    expected = np.sqrt(2) * (errors + 2 * constants * gaps)
    np.testing.assert_allclose(ocs.bounds(errors, constants, gaps), expected, rtol=1e-5)
