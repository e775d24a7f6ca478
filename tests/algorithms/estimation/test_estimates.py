from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment
from scipy.special import softmax
from scipy.stats import binomtest

from fruda_jax.algorithms.estimation import estimates, indicators, rates, trust_scores
from fruda_jax.algorithms.fruda import ocs


@pytest.mark.parametrize(("right", "count"), [(0, 10), (17, 20), (400, 400)])
def test_the_range_of_a_count_is_wilsons(right, count):
    expected = binomtest(right, count).proportion_ci(0.9, "wilson")
    np.testing.assert_allclose(estimates.counted(right, count)[1:], expected, atol=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_the_transport_cost_is_that_of_the_best_assignment_under_the_prior(seed):
    rows = softmax(np.random.default_rng(seed).normal(size=(200, 3)) + np.array([1, 0, 0]), axis=1)
    seats = rows[:, np.repeat(range(3), [40, 60, 100])]
    expected = rows.max(axis=1).mean() - seats[linear_sum_assignment(-seats)].mean()
    assert indicators.transport_cost(rows, np.array([0.2, 0.3, 0.5])) == pytest.approx(
        expected, abs=0.01
    )


@pytest.mark.parametrize("seed", range(20))
def test_each_indicator_lowers_the_estimate_and_few_samples_widen_its_range(seed):
    rng = np.random.default_rng(seed)
    slight = {name: rng.random() / 100 for name in estimates.WEIGHTS}
    seen = indicators.Indicators(rng.uniform(0.7, 1), 1000, rng.random() / 2, **slight)
    accuracy, low, high = estimates.expected(seen)
    assert 0 <= low < accuracy <= high <= 1
    for name, value in slight.items():
        assert estimates.expected(replace(seen, **{name: value + 0.1})).accuracy < accuracy
    assert estimates.expected(replace(seen, samples=10)).low < low


@pytest.mark.parametrize("classes", [4, 10, 345])
def test_the_relabelled_share_is_that_of_swapped_classes_but_the_worst(classes):
    rng = np.random.default_rng(0)
    after = rng.integers(classes, size=max(2048, 64 * classes))
    noisy = np.where(rng.random(len(after)) < 0.6, after, rng.integers(classes, size=len(after)))
    swapped = np.where(after < classes // 2, (after + 1) % (classes // 2), after)
    assert indicators.relabelled_share(noisy, after, classes) == 0
    assert 0.35 < indicators.relabelled_share(swapped, after, classes) <= 0.5


def test_one_predicted_class_and_a_source_at_chance_have_no_trust():
    even = np.array([0.5, 0.5])
    source = trust_scores.SourceScore(accuracy=0.9, trust=1, commonest=0.5)
    assert trust_scores.trust(0.9, even, source) == 1
    assert trust_scores.trust(0.9, np.array([1.0, 0.0]), source) == 0
    for accuracy, trust in (0.53, 0), (0.75, 1):
        lead = trust_scores.chance_corrected(accuracy, 2)
        assert trust_scores.trust_at_source(lead, np.array([100, 100])) == trust


def test_ocs_bound_is_the_papers():
    errors, constants, gaps = np.random.default_rng(0).random((3, 20))
    expected = np.sqrt(2) * (errors + 2 * constants * gaps)
    candidates = ocs.Candidates(errors, constants, gaps, None, None)
    np.testing.assert_allclose(ocs.bounds(candidates), expected, rtol=1e-5)


def test_training_on_few_samples_is_not_believed():
    prior, sure = np.full(4, 0.25), np.eye(4)[np.arange(400) % 4]
    unsure = 0.4 * sure + 0.15

    def estimate(first, count):
        classes = sure[:count].argmax(axis=1)
        before = estimates.expected(indicators.of_unadapted(first[:count], prior)).accuracy
        seen = indicators.of_training(classes, sure[:count], classes, np.inf, prior, before)
        return estimates.expected(seen).accuracy

    assert estimate(unsure, 20) < 0.8 < 0.99 < min(estimate(unsure, 400), estimate(sure, 20))


SEEN = indicators.Indicators(base_accuracy=0.98, samples=1000)


def test_predictions_of_one_class_lower_the_estimate_and_its_range_holds_both_readings():
    rows = np.eye(2)[np.zeros(500, int)]
    seen = indicators.of_vote(rows, rows, np.array([0.4, 0.6]), 0.98)
    accuracy, low, high = estimates.expected(seen)
    assert accuracy == pytest.approx((0.98 + 0.4) / 2) and low < 0.4 and high == 1


@pytest.mark.parametrize("rows", [0.3, 0.8, 1.0])
def test_a_model_that_is_blind_on_some_rows_guesses_there(rows):
    blind = replace(SEEN, blind_rows=rows, blind_weight=1.0, commonest=0.5)
    empty = estimates.expected(blind)
    in_question = estimates.expected(replace(blind, has_open_question=True))
    assert empty.accuracy == in_question.accuracy == pytest.approx(rows * 0.5 + (1 - rows) * 0.98)
    assert in_question.low < empty.low < empty.accuracy < empty.high < in_question.high


def test_unfamiliar_rows_count_as_wrong():
    assert estimates.expected(replace(SEEN, unfamiliar=0.25)).accuracy == pytest.approx(0.98 * 0.75)


def risks_of(rate, count=40_000):
    """Two Gaussian classes that lie one spread apart, and the true risks under a rate of 0.3."""
    rng = np.random.default_rng(0)
    labels = rng.random(count) < rate
    logits = rng.normal(size=count) + labels - 0.5 + np.log(0.3 / 0.7)
    return softmax(np.c_[np.zeros(count), logits], axis=1), labels


@pytest.mark.parametrize("rate", [0.05, 0.3, 0.7])
def test_the_confidence_at_the_true_rate_is_the_accuracy(rate):
    risks, labels = risks_of(rate)
    guesses = risks.argmax(axis=1)
    own, lower, higher = rates.confidences(risks, guesses, np.array([1 - rate, rate]), 1)
    assert own.confidence == pytest.approx(np.mean(guesses == labels), abs=0.01)
    assert (lower.rate / (1 - lower.rate), higher.rate / (1 - higher.rate)) == pytest.approx(
        (rate / (1 - rate) / 4, 4 * rate / (1 - rate))
    )


def test_the_assumed_rate_is_the_sources_at_a_site_like_it_and_less_extreme_elsewhere():
    prior = np.array([0.95, 0.05])
    np.testing.assert_allclose(rates.assumed_prior(prior, prior, 0.9, 0.0), prior)
    assert 0.08 < rates.assumed_prior(prior, prior, 0.9, 1.0)[1] < 0.2


def test_another_mix_is_no_fault_where_the_classes_stand_apart():
    labels = np.eye(9)[np.arange(500) % 5]
    votes, prior = 0.7 * labels + 0.3 / 9, np.full(9, 1 / 9)
    clear, blurred = (
        estimates.expected(indicators.of_vote(labels, votes, prior, 1.0, blur))
        for blur in (0.05, 1)
    )
    assert clear.accuracy > 0.9 > 0.6 > blurred.accuracy
