"""The maths of regression against independent answers, and how its labels are read."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import multivariate_normal
from sklearn.linear_model import Ridge

from fruda_jax import ArrayData, UserError
from fruda_jax.algorithms.alignment import blend
from fruda_jax.algorithms.alignment.profile import profile_of
from fruda_jax.algorithms.training import regressors
from fruda_jax.data import continuous
from fruda_jax.data.readers import ArrayReader, site_reader
from fruda_jax.data.settings import DataSettings
from fruda_jax.data.summary import task_lines
from fruda_jax.models.label_scale import LabelScale
from fruda_jax.teaching import linear_correction
from tests.instruments import sensors

RNG = np.random.default_rng(0)


@pytest.mark.parametrize("shape", [(50, 8), (20, 70)])
def test_ridges_are_scikit_learns(shape):
    x, y = RNG.normal(size=shape), RNG.normal(size=(shape[0], 1))
    weights = RNG.integers(4, size=len(x)).astype(float)
    kernels, biases = regressors.ridges(x, y, weights, np.array([0.01]))
    scatter = np.trace(np.cov(x.T, aweights=weights, ddof=0)) * weights.sum()
    theirs = Ridge(alpha=0.01 * scatter).fit(x, y[:, 0], weights)
    np.testing.assert_allclose(kernels[0, :, 0], theirs.coef_, atol=1e-8)
    np.testing.assert_allclose(biases[0], theirs.intercept_, atol=1e-8)


@pytest.mark.parametrize("shape", [(6, 15), (30, 4)])
def test_a_posterior_is_that_of_a_gaussian_process(shape):
    design, misses = RNG.normal(size=shape), RNG.normal(size=shape[0])
    ((evidence, weights, left_out),) = linear_correction._posteriors(
        design, misses, np.array([0.5])
    )
    prior = multivariate_normal(cov=design @ design.T + 0.25 * np.eye(shape[0]))
    assert evidence - shape[0] * np.log(2 * np.pi) / 2 == pytest.approx(prior.logpdf(misses))
    ridge = Ridge(alpha=0.25, fit_intercept=False)
    np.testing.assert_allclose(weights, ridge.fit(design, misses).coef_)
    without_first = ridge.fit(design[1:], misses[1:]).predict(design[:1])[0]
    assert left_out[0] == pytest.approx(misses[0] - without_first)


def test_the_shift_is_mahalanobiss_distance():
    here = RNG.normal(size=(400, 5)) @ RNG.normal(size=(5, 5)) + 1
    source = RNG.normal(size=(400, 5))
    offset, profiles = (
        here.mean(0) - source.mean(0),
        [profile_of(x, np.zeros(400, int), 1) for x in (source, here)],
    )
    inverse = np.linalg.inv(np.cov(here.T, bias=True) + blend.FAINTEST * np.eye(5))
    assert blend.shift(*profiles) == pytest.approx(offset @ inverse @ offset / 5, rel=1e-2)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.floats(-12, 12), st.floats(0.1, 3), st.sampled_from([0, -3, 1000]), st.floats(-2, 9))
def test_any_labels_give_ordered_ranges_and_reach_any_mean(size, skew, offset, times):
    labels = 10**size * (np.random.default_rng(0).lognormal(0, skew, 200) + offset)
    for scale in regressors.label_scales(labels):
        scale = LabelScale.of(scale.into({}))
        values, low, high = scale.ranges(np.array([-1e9, -1, 0, 1, 1e9])).T
        assert scale.is_sound and (low <= values).all() and (values <= high).all()
        assert labels.min() < 0 or low.min() >= 0
        model, mean = (
            scale.into({"kernel": np.ones((1, 1)), "bias": np.zeros(1)}),
            times * labels.mean(),
        )
        pool = np.linspace(-2, 2, 30)[:, None]
        moved = linear_correction.to_mean(model, pool, mean)
        found = LabelScale.of(moved).values(regressors.scores_of(moved, pool)).mean()
        # Single precision bounds the error by the labels' size too, even where the mean is zero.
        slack = 1e-3 * labels.std() + 1e-6 * np.abs(labels).max()
        assert found == pytest.approx(mean, rel=1e-3, abs=slack)


def task_of(labels, **fields):
    data = ArrayData(RNG.normal(size=(len(labels), 2)), labels)
    return ArrayReader({"lab": data}, DataSettings(**fields), 0).task("lab")


@pytest.mark.parametrize(
    ("labels", "is_continuous"),
    [
        (np.linspace(-1, 9, 60), True),
        (np.arange(60) * 1000, True),
        (np.arange(60) % 15 / 10, True),
        (np.arange(60) % 10 / 2, False),
        (np.arange(600) % 200, False),
    ],
)
def test_continuous_labels_are_recognised_and_the_setting_overrules(labels, is_continuous):
    task = task_of(labels)
    assert task.is_regression == is_continuous == ("task: regression" in "".join(task_lines(task)))
    assert task_of(labels, task="regression").is_regression
    assert len(task_of(labels, task="classification").classes) == len(set(labels))


def test_classes_that_may_be_amounts_are_pointed_out():
    assert "data.task=regression" in task_lines(task_of(np.arange(120) % 12 * 25))[-1]
    assert "regression" not in "".join(task_lines(task_of(np.arange(120) % 12)))


def read(path, **fields):
    reader = site_reader(path, "lab", DataSettings(test_fraction=0, **fields), 0)
    return reader.domain("lab", reader.task("lab"))


@pytest.mark.parametrize("cell", ["high", "inf", "-Infinity", "1e+99", "<0.5", "true"])
def test_a_label_that_is_no_number_is_named_with_its_row(tmp_path, cell):
    table = sensors(0, 60).astype({"label": object})
    table.loc[6, "label"] = cell
    table.to_csv(tmp_path / "lab.csv", index=False)
    with pytest.raises(UserError, match=re.escape(f"lab.csv:7 is '{cell}'")):
        read(tmp_path / "lab.csv")


@pytest.mark.parametrize("task", ["auto", "regression"])
def test_a_constant_label_is_named_with_a_row(task):
    with pytest.raises(UserError, match=r"label is 2\.5 in row 0 .* every other row"):
        task_of(np.full(30, 2.5), task=task)


def test_a_table_s_decimal_mark_gaps_and_wild_labels_are_heeded(tmp_path):
    labels = np.r_[np.nan, -999, -1, 5e6, np.arange(1001, 1057) / 1000]
    sensors(0, 60).assign(label=labels).to_csv(
        tmp_path / "lab.csv", index=False, sep=";", decimal=","
    )
    domain = read(tmp_path / "lab.csv", missing="-999")
    np.testing.assert_allclose(
        np.sort(domain.train_labels), np.r_[np.sort(labels[2:]), np.nan, np.nan]
    )
    assert "far from all others, such as -1 in" in domain.label_findings[0].message
    assert not [*continuous.wild("lab", RNG.lognormal(0, 1.5, 2000), None)]
