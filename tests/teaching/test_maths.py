import numpy as np
import pytest
from sklearn.kernel_ridge import KernelRidge

from fruda_jax.algorithms.estimation.estimates import Estimate
from fruda_jax.teaching import gaussian_process, posterior, queries
from fruda_jax.teaching.kernels import Kernels
from fruda_jax.teaching.posterior import Evidence

NONE = np.array([], int)


def site(seed, classes=5, gap=6.0, count=300):
    """Gaussian classes, and the probabilities that are exactly right for them."""
    rng = np.random.default_rng(seed)
    labels = rng.integers(classes, size=count)
    features = np.float32(gap * np.eye(classes)[labels] + rng.normal(size=(count, classes)))
    odds = np.exp(gap * (features - features.max(axis=1, keepdims=True)))
    return features, odds / odds.sum(axis=1, keepdims=True), labels


def test_each_question_lowers_the_variance_most():
    features, guesses, _ = site(0, count=40)
    kernels = Kernels.of(features, uniform := np.full_like(guesses, 0.2))
    kernel = np.float64(kernels.cluster + (kernels.linear + kernels.named) / 2)

    def variance(rows):
        gram = kernel[np.ix_(rows, rows)] + queries.NOISE * np.eye(len(rows))
        return np.trace(kernel - kernel[:, rows] @ np.linalg.solve(gram, kernel[rows]))

    rows = [3, 7]
    for _ in range(6):
        rows.append(min(set(range(40)) - set(rows), key=lambda row: variance([*rows, row])))
    assert queries.most_informative(kernels, uniform, np.array([3, 7]), 6).tolist() == rows[2:]


def test_one_explanation_is_kernel_ridge_regression(monkeypatch):
    monkeypatch.setattr(gaussian_process, "BELIEFS", np.array([1.0]))
    monkeypatch.setattr(gaussian_process, "STRENGTHS", np.array([2.0]))
    monkeypatch.setattr(gaussian_process, "EXPLANATIONS", np.array([[0, 0, 1.0, 0, 0]]))
    monkeypatch.setattr(gaussian_process, "_shares", lambda scores: scores)
    features, guesses, labels = site(1, gap=1)
    kernels, rows, truth = Kernels.of(features, guesses), np.arange(12), np.eye(5)[labels]

    def ridge(rows):
        gram = 2 * kernels.linear[:, rows].astype(float)
        fitted = KernelRidge(1, kernel="precomputed").fit(gram[rows], (truth - guesses)[rows])
        return guesses + fitted.predict(gram)

    found = gaussian_process.correct(kernels, guesses, rows, truth[rows])
    np.testing.assert_allclose(found.probabilities, ridge(rows), atol=1e-5)
    left_out = [ridge(np.delete(rows, row))[row] for row in rows]
    np.testing.assert_allclose(found.left_out, left_out, atol=1e-5)


def test_labels_that_are_noise_are_not_predicted_when_left_out():
    features, guesses, _ = site(2, gap=1)
    kernels, rows = Kernels.of(features, guesses), np.arange(30)
    noise = np.random.default_rng(0).integers(5, size=(20, 30))
    found = [gaussian_process.correct(kernels, guesses, rows, np.eye(5)[each]) for each in noise]
    assert np.mean([each.left_out.argmax(axis=1) for each in found] == noise) < 0.25


@pytest.mark.parametrize("seed", range(3))
def test_labels_rename_clusters_even_those_that_share_a_name(seed):
    features, guesses, labels = site(seed)
    guesses = guesses @ np.eye(5, dtype=np.float32)[[1, 0, 3, 3, 4]]
    kernels = Kernels.of(features, guesses)
    rows = queries.most_informative(kernels, guesses, NONE, 12)
    found = gaussian_process.correct(kernels, guesses, rows, np.eye(5)[labels[rows]])
    assert np.mean(found.probabilities.argmax(axis=1) == labels) > 0.97


@pytest.mark.parametrize("count", [1, 2, 20])
def test_few_labels_leave_a_right_model_nearly_alone(count):
    losses = []
    for seed in range(8):
        features, guesses, labels = site(seed, gap=2)
        kernels = Kernels.of(features, guesses)
        rows = queries.most_informative(kernels, guesses, NONE, count)
        after = gaussian_process.correct(
            kernels, guesses, rows, np.eye(5)[labels[rows]]
        ).probabilities
        losses.append(np.mean(guesses.argmax(1) == labels) - np.mean(after.argmax(1) == labels))
    assert np.mean(losses) < 0.02


@pytest.mark.parametrize("features", [np.ones((1, 3)), np.ones((2, 3)), np.zeros((30, 3))])
def test_a_tiny_or_constant_site_can_be_asked_and_taught(features):
    guesses = np.tile(np.float32([0.6, 0.4]), (len(features), 1))
    kernels = Kernels.of(np.float32(features), guesses)
    rows = queries.most_informative(kernels, guesses, NONE, 20)
    assert len(set(rows)) == min(20, len(features))
    found = gaussian_process.correct(kernels, guesses, rows, np.eye(2)[np.ones_like(rows)])
    assert (found.probabilities[:, 1] > 0.4).all()


def test_picked_labels_are_told_from_random_ones():
    features, guesses, labels = site(3, gap=2)
    kernels, rng = Kernels.of(features, guesses), np.random.default_rng(0)

    def picked(rows):
        return queries.are_picked(kernels, guesses, rows[:20], labels[rows[:20]], rng)

    assert picked(np.flatnonzero(guesses.argmax(axis=1) != labels))
    assert picked(np.flatnonzero(labels == 2)) and picked(np.argsort(-guesses.max(axis=1)))
    assert sum(picked(rng.permutation(300)) for _ in range(40)) <= 5


@pytest.mark.parametrize(
    ("labelled", "length"), [([0, 1, 2], 3), ([1, 3, 4], 5), ([0, 1, 2, 9], 3), ([0, 20, 30], 0)]
)
def test_a_sheet_is_recognised_by_its_answers(labelled, length):
    assert queries.sheet_of(np.arange(10), np.array(labelled)).tolist() == list(range(length))


def evidence(right, asked=True, confidence=0.8):
    flags = np.full(len(right), asked)
    surplus = right - confidence
    return Evidence(confidence, confidence, 0.0, surplus, right, flags, float(asked), False)


# With 20 labels, no range that holds can always be under 0.3: Wilson's is 0.345 wide at a half.
@pytest.mark.parametrize(("count", "usual", "widest"), [(20, 0.26, 0.345), (200, 0.13, 0.16)])
def test_the_range_holds_and_narrows_though_the_model_flatters_itself(count, usual, widest):
    rng, before, held, widths = np.random.default_rng(0), Estimate(0.75, 0.55, 0.95), [], []
    for truth in rng.uniform(0.55, 0.95, 300):
        found = posterior.narrowed(before, evidence(rng.random(count) < truth))
        assert found.low <= found.accuracy <= found.high < found.low + widest
        held.append(found.low <= truth <= found.high)
        widths.append(found.high - found.low)
    assert np.mean(held) > 0.85 and np.mean(widths) < usual


def test_labels_refute_a_wrong_estimate_and_unasked_ones_never_narrow_it():
    before = Estimate(0.95, 0.93, 0.97)
    assert posterior.narrowed(before, evidence(np.arange(40) < 10, confidence=0.3)).high < 0.5
    found = posterior.narrowed(before, evidence(np.ones(500, bool), asked=False))
    assert found.low <= before.low and found.high >= before.high
