"""Rankings, calibration and cuts, against scikit-learn, SciPy and closed forms."""

import numpy as np
import pytest
from scipy import optimize, stats
from scipy.special import expit, log_softmax, softmax
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score

from fruda_jax.algorithms.estimation import cuts, external_validation, roc, trust_scores
from fruda_jax.algorithms.estimation.predictions import Predictions
from fruda_jax.algorithms.training import calibration
from fruda_jax.teaching import queries


def calibrated(seed, count=20_000, offset=-2.0):
    rng = np.random.default_rng(seed)
    risks = expit(offset + 1.5 * rng.normal(size=count))
    return risks, (rng.random(count) < risks).astype(int)


@pytest.mark.parametrize("seed", range(5))
def test_the_auc_is_scikit_learns_with_ties_and_with_soft_labels(seed):
    risks, cases = calibrated(seed, 300)
    risks = risks.round(1)
    assert roc.auc(risks, cases) == pytest.approx(roc_auc_score(cases, risks))
    twice = np.repeat([1, 0], 300), np.tile(risks, 2)
    soft = roc_auc_score(*twice, sample_weight=np.append(risks, 1 - risks))
    assert roc.auc(risks, risks) == pytest.approx(soft)


def test_the_mean_auc_is_over_the_classes_that_are_there():
    rng = np.random.default_rng(0)
    labels = rng.integers(3, size=200)
    probabilities = softmax(rng.normal(size=(200, 4)) + np.eye(4)[labels], axis=1)
    each = [roc_auc_score(labels == at, probabilities[:, at]) for at in range(3)]
    assert roc.mean_auc(probabilities, np.eye(4)[labels]) == pytest.approx(np.mean(each))
    assert roc.mean_auc(probabilities, np.eye(4)[0 * labels]) is None


@pytest.mark.parametrize("gap", [0.5, 3.0])
def test_the_aucs_interval_holds_nineteen_times_in_twenty(gap):
    rng, cases, truth = (
        np.random.default_rng(0),
        np.repeat([1, 0], [15, 150]),
        stats.norm.cdf(gap / 2**0.5),
    )
    areas = [roc.auc(rng.normal(size=165) + gap * cases, cases) for _ in range(400)]
    low, high = np.transpose([roc.auc_interval(area, 15, 150, 1.96) for area in areas])
    assert np.mean((low <= truth) & (truth <= high)) > 0.93 and np.mean(high - low) < 0.32


def test_slope_intercept_and_net_benefit_are_the_usual_ones():
    risks, cases = calibrated(0, 3000)
    logits = 2 * np.log(risks / (1 - risks)) + 1
    told = np.c_[expit(-logits), expit(logits)]
    (found,) = external_validation.of_classes(Predictions(told, cases), ("well", "ill"), 1)
    fitted = LogisticRegression(C=1e9, tol=1e-9).fit(logits[:, None], cases)
    assert found.name == "ill" and found.slope[0] == pytest.approx(fitted.coef_[0, 0], abs=1e-3)
    assert found.slope[1] < 0.5 < found.slope[2] < 0.6
    in_the_large = optimize.brentq(lambda a: np.mean(expit(logits + a) - cases), -9, 9)
    assert found.intercept[0] == pytest.approx(in_the_large, abs=1e-3)
    thresholds, benefit, _ = np.array(found.decisions)
    called = told[:, 1] >= thresholds[3]
    hits, alarms = np.mean(called & (cases == 1)), np.mean(called & (cases == 0))
    assert benefit[3] == pytest.approx(
        hits - alarms * thresholds[3] / (1 - thresholds[3]), abs=1e-3
    )


def test_classes_that_are_parted_have_no_slope():
    labels = np.arange(40) % 2
    (found,) = external_validation.of_classes(
        Predictions(0.1 + 0.8 * np.eye(2)[labels], labels), ("a", "b"), 1
    )
    assert found.slope is None and found.auc == 100 > found.auc_interval[0] > 80


@pytest.mark.parametrize(
    ("aim", "value"), [("sensitivity", 0.8), ("specificity", 0.9), ("threshold", 0.3)]
)
def test_a_cut_on_calibrated_risks_gives_what_it_expects(aim, value):
    risks, cases = calibrated(0)
    cut = cuts.choose("ill", risks, aim, value)
    called = cut.labels(np.c_[1 - risks, risks], 1) == 1
    found = called[cases == 1].mean(), 1 - called[cases == 0].mean(), cases[called].mean()
    assert (cut.sensitivity, cut.specificity, cut.precision) == pytest.approx(found, abs=0.015)
    assert getattr(cut, aim) == pytest.approx(value, abs=1e-3) and getattr(cut, aim) >= value


def test_cuts_at_the_ends_call_all_or_none():
    risks = calibrated(0, 50)[0]
    assert cuts.choose("ill", risks, "sensitivity", 1).threshold <= risks.min()
    strict = cuts.choose("ill", risks, "specificity", 1)
    assert strict.threshold > risks.max() and strict.precision is None


def test_below_a_cut_the_likeliest_other_class_wins():
    probabilities = np.array([[0.2, 0.5, 0.3], [0.1, 0.85, 0.05]])
    assert cuts.Cut("b", 0.8, 0, 0, 0).labels(probabilities, 1).tolist() == [2, 1]


@pytest.mark.parametrize("seed", range(5))
def test_a_slope_reaches_a_confidence_and_offsets_a_mix(seed):
    rng = np.random.default_rng(seed)
    logits, prior = 4 * rng.normal(size=(500, 3)), rng.dirichlet(np.full(3, 5))
    prior = (prior + 1 / 3) / 2  # no model is less confident than the largest share, so cap that
    found = calibration.to_confidence(logits, 0.7, prior).of_logits(logits)
    assert found.max(axis=1).mean() == pytest.approx(0.7, abs=2e-3)
    np.testing.assert_allclose(found.mean(axis=0), prior, atol=1e-3)
    assert calibration.to_confidence(logits, 0.999).slope == 1


def test_recalibration_is_the_posteriors_mode_and_knows_its_left_out_labels():
    rng = np.random.default_rng(0)
    logits, labels = rng.normal(size=(40, 3)), rng.integers(3, size=40)
    deviations = np.append(calibration.SLOPE_DEVIATION, np.full(3, calibration.OFFSET_DEVIATION))

    def loss(w):
        misfit = -log_softmax(w[0] * logits + w[1:], axis=1)[np.arange(40), labels].sum()
        return misfit + np.square((w - [1, 0, 0, 0]) / deviations).sum() / 2

    found, left_out = calibration.to_labels(logits, labels)
    np.testing.assert_allclose(
        [found.slope, *found.offsets], optimize.minimize(loss, np.ones(4)).x, atol=1e-3
    )
    without = calibration.to_labels(logits[1:], labels[1:])[0].of_logits(logits[:1])
    np.testing.assert_allclose(left_out[:1], without, atol=5e-3)


def test_every_third_sample_asked_is_a_likely_rare_case():
    risks = np.full(200, 0.01)
    risks[[150, 160]] = 0.6, 0.9
    probabilities, none = np.c_[1 - risks, risks], np.zeros(0, int)
    assert queries.with_rare_cases(np.arange(9), probabilities, none).tolist() == [
        0,
        1,
        160,
        2,
        3,
        150,
        4,
        5,
        6,
    ]
    assert queries.with_rare_cases(np.arange(9), np.full((200, 2), 0.5), none).tolist() == [
        *range(9)
    ]


def test_with_a_rare_outcome_trust_follows_the_ranking():
    counts, source = np.array([580, 20]), trust_scores.SourceScore(0.97, 1.0, 0.97, 0.95, 0)
    assert trust_scores.trust_in_ranking(0.95, counts) == 1
    assert (
        trust_scores.trust_in_ranking(0.65, counts)
        == trust_scores.trust_in_ranking(0.95, np.array([50, 50]))
        == 0
    )
    assert trust_scores.trust(0.8, np.array([1.0, 0]), source, 0.94) > 0.9
    assert trust_scores.trust(0.97, np.array([0.97, 0.03]), source, 0.8) == 0
    assert trust_scores.trust(0.97, np.array([0, 1.0]), source, 0.94) == 0
