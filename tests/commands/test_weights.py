"""Rows' weights: in the fit, the profile and the figures, and under noise."""

import json

import numpy as np
import pytest
from sklearn import metrics
from sklearn.linear_model import LinearRegression

import fruda_jax
from fruda_jax import ArrayData, SiteAdapter, SiteRegressor, UserError, load_model
from fruda_jax.algorithms.alignment.profile import profile_of
from tests.data.comparison.wards import ward

WEIGHTED = {"data.weight_column": "share", "data.test_fraction": 0}


def case_control(seed, count=1500):
    """Half are ill, where one in ten is among those for whom the rows stand."""
    table = ward(seed, count).drop(columns=["glucose", "temp"])
    return table.assign(share=np.where(table.label == "ill", 100.0, 900.0))


def test_a_weighted_profile_is_that_of_repeated_rows():
    rng = np.random.default_rng(0)
    labels, weights = rng.integers(3, size=400), rng.integers(1, 5, 400)
    features = np.float32(rng.normal(size=(400, 4)) * weights[:, None] + labels[:, None])
    own = profile_of(features, labels, 3, weights / 7)
    repeated = profile_of(features.repeat(weights, axis=0), labels.repeat(weights), 3)
    for part, expected in zip(own[:4], repeated[:4], strict=True):
        np.testing.assert_allclose(part, expected, rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize(
    "more",
    [
        {},
        pytest.param(
            {"adapt.moves": "dils", "source.steps": 300, "adapt.steps": 16}, marks=pytest.mark.slow
        ),
    ],
)
def test_the_model_and_its_figures_are_those_of_the_weighted_rows(tmp_path, more):
    field = case_control(1)
    results = fruda_jax.run(
        tmp_path, data={"lab": case_control(0), "field": field}, overrides=WEIGHTED | more
    )
    assert results["source"]["class_mix"][0] == pytest.approx(0.1, abs=0.015)
    population = ward(2, 2000, 0.1)
    assert load_model(tmp_path, "lab").probabilities(population)[:, 0].mean() == pytest.approx(
        0.1, abs=0.025
    )
    assert "share" not in load_model(tmp_path, "lab")._task.preprocessing["columns"]

    (site,), risks = results["targets"], load_model(tmp_path, "field").probabilities(field)[:, 0]
    is_ill, weights = field.label == "ill", {"sample_weight": field.share}
    assert site["accuracy"] == pytest.approx(
        100 * metrics.accuracy_score(is_ill, risks > 0.5, **weights)
    )
    assert site["auc"] == pytest.approx(
        100 * metrics.roc_auc_score(is_ill, risks, **weights), abs=1e-3
    )
    assert site["log_loss"] == pytest.approx(metrics.log_loss(is_ill, risks, **weights), abs=1e-5)
    assert site["brier"] == pytest.approx(
        metrics.brier_score_loss(is_ill, risks, **weights), abs=1e-5
    )
    assert site["effective_samples"] == pytest.approx(
        field.share.sum() ** 2 / (field.share**2).sum(), abs=0.1
    )


@pytest.mark.slow
def test_sample_weight_has_no_scale_and_a_weight_of_zero_takes_the_row_out():
    table = case_control(0, 400)
    X, y, weights = table.iloc[:, :3].to_numpy(), table.label.to_numpy(), table.share.to_numpy()

    def risks(X, y, weights):
        return (
            SiteAdapter()
            .fit(X, y, sample_weight=weights)
            .predict_proba(table.iloc[:, :3].to_numpy())
        )

    np.testing.assert_array_equal(risks(X, y, np.full(400, 0.3)), risks(X, y, None))
    np.testing.assert_allclose(risks(X, y, weights * 1e-9), risks(X, y, weights), atol=1e-4)
    is_kept = np.arange(400) % 4 > 0
    np.testing.assert_array_equal(
        risks(X, y, weights * is_kept), risks(X[is_kept], y[is_kept], weights[is_kept])
    )
    with pytest.raises(ValueError, match="zero"):
        risks(X, y, 0 * weights)


def test_a_weighted_regressor_is_weighted_least_squares():
    rng = np.random.default_rng(0)
    X, is_heavy = rng.normal(50, 2, size=(600, 2)), np.arange(600) % 2 == 0
    y, weights = (
        np.where(is_heavy, 2, -2) * (X[:, 0] - 50) + X[:, 1] + 100,
        np.where(is_heavy, 30, 1),
    )
    ours, theirs = (
        own.fit(X, y, sample_weight=weights).predict(X)
        for own in (SiteRegressor(), LinearRegression())
    )
    assert (
        np.abs(ours - theirs).mean()
        < 0.1 * np.abs(LinearRegression().fit(X, y).predict(X) - theirs).mean()
    )


@pytest.mark.parametrize("scale", [1e-4, 1.0])
def test_under_noise_the_weights_hold_on_any_scale_and_one_row_cannot_outweigh(
    tmp_path, scale, seeded_noise
):
    table = case_control(0, 3000)
    table.loc[table.label.eq("ill").idxmax(), "share"] = 1e9
    data = ArrayData(table.drop(columns="share"), weights=scale * table.share)
    fruda_jax.share_model(tmp_path / "lab", tmp_path / "lab.json", data=data)
    stored = json.loads((tmp_path / "lab.json").read_text())
    assert stored["post"]["class_mix"][0] == pytest.approx(0.1, abs=0.02)
    assert stored["privacy"]["samples"] == pytest.approx(3000, abs=30)


@pytest.mark.parametrize(
    ("cell", "said"), [(-1, "negative, -1"), (None, "missing"), ("x", "not a number")]
)
def test_a_bad_weight_is_refused_with_its_row(tmp_path, cell, said):
    table = case_control(0, 100).astype({"share": object})
    table.loc[7, "share"] = cell
    with pytest.raises(UserError, match=f"the weight of row 7 .* is {said}"):
        fruda_jax.run(tmp_path, data={"lab": table, "field": table}, overrides=WEIGHTED)


def test_other_weights_are_other_data(tmp_path):
    data = {"lab": case_control(0, 200), "field": case_control(1, 100)}
    fruda_jax.run(tmp_path, data=data, overrides=WEIGHTED)
    with pytest.raises(UserError, match=r"has changed.*weights"):
        fruda_jax.run(
            tmp_path, data=data | {"lab": data["lab"].assign(share=1)}, overrides=WEIGHTED
        )
