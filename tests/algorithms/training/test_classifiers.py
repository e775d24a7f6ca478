"""The labelled site's classifier, and the scale of its columns."""

import jax
import numpy as np
import pytest
from scipy.special import expit, softmax
from sklearn.linear_model import LogisticRegression

from fruda_jax.algorithms.padding import Padded, pad_rows
from fruda_jax.algorithms.training import cross_validation, lbfgs
from fruda_jax.models.columns import Columns
from fruda_jax.models.network import classify


def test_the_fit_is_scikit_learns_logistic_regression():
    rng = np.random.default_rng(0)
    labels = rng.integers(3, size=500)
    features = np.float32(rng.normal(size=(500, 4)) + np.eye(3, 4)[labels] + 3)
    samples, zero = (
        Padded.of(features),
        {"kernel": np.zeros((4, 3), "f4"), "bias": np.zeros(3, "f4")},
    )
    fitted = lbfgs.fit(
        zero, zero, samples, pad_rows(np.eye(3)[labels], len(samples.real)), 2.0, 100
    )
    theirs = LogisticRegression(C=1 / (2 * features.var(axis=0).sum()), tol=1e-8)
    expected = theirs.fit(features, labels).predict_proba(features)
    np.testing.assert_allclose(lbfgs.predict(fitted, samples)[:500], expected, atol=2e-3)


@pytest.mark.parametrize(("count", "error"), [(100, 0.13), (2000, 0.04)])
def test_the_chosen_classifier_gives_the_true_probabilities(count, error):
    rng = np.random.default_rng(0)
    features = np.float32(rng.normal(size=(count + 1000, 4)))
    chances = expit(features @ [1.5, -1, 0, 0])
    labels = np.int32(rng.random(count) < chances[:count])
    classifier, _ = cross_validation.best_classifier(rng, features[:count], labels, 2)
    predicted = softmax(classify(classifier, features[count:]), axis=1)[:, 1]
    assert "hidden" not in classifier
    assert np.abs(predicted - chances[count:]).mean() < error


def test_a_hidden_layer_is_taken_where_no_line_parts_the_classes():
    rng = np.random.default_rng(0)
    features = np.float32(rng.normal(size=(600, 4)))
    labels = np.int32(features[:, 0] * features[:, 1] > 0)
    classifier, held_out = cross_validation.best_classifier(rng, features, labels, 2)
    assert "hidden" in classifier and np.mean(held_out.argmax(axis=1) == labels) > 0.9


@pytest.mark.parametrize("seed", range(3))
def test_columns_do_not_depend_on_their_units_and_tame_outliers(seed):
    rng = np.random.default_rng(seed)
    table = np.float32(rng.lognormal(0, 3, (200, 3)) * [1, 1, 0] + rng.normal(size=(200, 3)))
    encoded = [
        Columns().init_with_output(jax.random.key(0), np.float32(table * unit))[0]
        for unit in (1, np.array([1e-6, 1e9, 3]))
    ]
    np.testing.assert_allclose(*encoded, atol=1e-3)
    assert np.abs(encoded[0]).max() < 5


def test_a_fit_in_the_span_of_few_rows_is_the_fit_in_all_their_columns(monkeypatch):
    rng = np.random.default_rng(0)
    labels = rng.integers(3, size=60)
    features = np.float32(rng.normal(size=(60, 600)) + 0.3 * rng.normal(size=(3, 600))[labels] + 1)
    whole = cross_validation.best_classifier(rng, features, labels, 3)
    monkeypatch.setattr(cross_validation, "VERY_WIDE", 512)
    spanned = cross_validation.best_classifier(rng, features, labels, 3)
    new = features + rng.normal(size=features.shape)
    risks = [softmax(classify(found.classifier, new, np), axis=1) for found in (whole, spanned)]
    np.testing.assert_allclose(*risks, atol=0.01)
    np.testing.assert_allclose(whole.probabilities, spanned.probabilities, atol=0.01)
