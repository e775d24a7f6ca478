"""`explain`: a model's terms and each row's contributions, held against its own predictions."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import fruda_jax
from fruda_jax import SiteAdapter, SiteRegressor, UserError, explain, load_model


def patients(seed, count=3000):
    """The true odds ratios are 2.7 for ten years, 2 for the south, and 4.5 for a smoker."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        {
            "age": rng.normal(60, 10, count).round(),
            "glucose": rng.normal(100, 12, count).round(),
            "smoker": (rng.random(count) < 0.2).astype(int),
            "ward": rng.choice(["north", "south", "=east"], count, p=[0.5, 0.3, 0.2]),
        }
    )
    logits = 0.1 * (table.age - 60) + 1.5 * table.smoker + 0.7 * (table.ward == "south") - 1.5
    return table.assign(label=np.where(rng.random(count) < expit(logits), "ill", "well"))


FIELD = patients(1).assign(age=lambda own: own.age * 12)  # in months


@pytest.fixture(scope="module")
def workdir(tmp_path_factory):
    folder = tmp_path_factory.mktemp("explain")
    fields = {"data.mends": f"field:age:*{1 / 12}", "data.test_fraction": 0}
    fruda_jax.run(folder, data={"lab": patients(0), "field": FIELD}, overrides=fields)
    return folder


def printed(capsys, workdir, *arguments):
    assert not explain.main([f"--workdir={workdir}", "--domain=field", *map(str, arguments)])
    return pd.read_csv(io.StringIO(capsys.readouterr().out))


def log_odds(model, rows, own=0, other=1):
    found = model.probabilities(rows).astype(float)
    return np.log(found[:, own] / found[:, other])


def test_an_odds_ratio_is_that_of_two_predictions_a_stated_step_apart(workdir):
    model, rows = load_model(workdir, "field"), FIELD[:5]
    terms = model.explain()
    assert [term["column"] for term in terms] == ["age", "smoker", "ward", "ward", "glucose"]
    for term in terms:
        start, end = (
            log_odds(model, rows.assign(**{term["column"]: term[key]})) for key in ("from", "to")
        )
        np.testing.assert_allclose(np.exp(end - start), term["odds_ratio"], rtol=1e-3)
    age, smoker, *wards, _ = terms
    assert (age["from"], age["to"]) == pytest.approx(FIELD.age.quantile([0.25, 0.75]), abs=12)
    assert age["source_odds_ratio"] == pytest.approx(
        np.exp((age["to"] - age["from"]) / 120), rel=0.15
    )
    assert smoker["source_odds_ratio"] == pytest.approx(4.5, rel=0.2) and smoker["class"] == "ill"
    assert [(own["from"], own["to"]) for own in wards] == [("north", "=east"), ("north", "south")]
    assert model.explain(positive="well")[1]["odds_ratio"] == pytest.approx(
        1 / smoker["odds_ratio"]
    )

    shares = {term["column"]: term["importance"] for term in terms}
    assert sum(shares.values()) == pytest.approx(100, abs=0.1) and shares["glucose"] < 5
    for term in model.explain(FIELD):  # the site's stored quantiles stand in for its rows
        assert term["importance"] == pytest.approx(shares[term["column"]], abs=1.5)


def test_the_sources_model_stands_beside_the_sites(workdir):
    at_source = {term["column"]: term for term in load_model(workdir, "lab").explain()}
    smoker = load_model(workdir, "field").explain()[1]
    assert smoker["source_odds_ratio"] == pytest.approx(at_source["smoker"]["odds_ratio"])
    assert smoker["odds_ratio"] != smoker["source_odds_ratio"]


def test_the_command_prints_terms_and_contributions_that_add_up(workdir, tmp_path, capsys):
    terms = printed(capsys, workdir)
    assert "'=east" in terms["to"].tolist() and terms.odds_ratio.gt(0).all()
    rows = (
        FIELD[:50]
        .drop(columns="label")
        .assign(glucose=lambda own: own.glucose.mask(own.index == 3))
    )
    rows.to_csv(tmp_path / "new.csv", index=False)
    found = printed(capsys, workdir, tmp_path / "new.csv")
    assert found.path[0].endswith("new.csv:1") and found.glucose[3] == 0
    np.testing.assert_allclose(found.logit, log_odds(load_model(workdir, "field"), rows), atol=1e-4)
    np.testing.assert_allclose(
        found[["baseline", *rows.columns]].sum(axis=1), found.logit, atol=1e-4
    )


def crossed(seed):
    """No plane parts its three classes. A gap in `logit` tells one of them."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.normal(size=(900, 4)), columns=["a", "b", "idle", "logit"])
    labels = np.where(rng.random(900) < 0.2, "gone", np.where(table.a * table.b > 0, "even", "odd"))
    return table.assign(logit=table.logit.mask(labels == "gone")), labels


@pytest.mark.parametrize(
    "fields",
    [{}, pytest.param({"adapt.moves": "dils", "source.steps": 600}, marks=pytest.mark.slow)],
)
def test_any_model_has_importances_and_contributions(fields):
    X, y = crossed(0)
    adapter = pickle.loads(pickle.dumps(SiteAdapter(overrides=fields).fit(X, y)))
    terms = pd.DataFrame(adapter.explain(X, positive="odd"))
    assert terms.odds_ratio.isna().all() and {*terms.column[:2]} == {"a", "b"}
    found = pd.DataFrame(adapter.contributions(X[:40]))
    classes = adapter.classes_.tolist()
    for (own, other), rows in found.groupby(["class", "against"]):
        expected = log_odds(
            adapter.models_["source"], X[:40], classes.index(own), classes.index(other)
        )
        np.testing.assert_allclose(
            rows[["baseline", "a", "b", "idle", "logit_"]].sum(axis=1), expected, atol=2e-3
        )
    assert len(found) == 80
    with pytest.raises(UserError, match="pass some of the site's rows"):
        adapter.models_["source"].explain()


@pytest.mark.parametrize("bend", [np.positive, lambda values: np.exp(values / 20)])
def test_numbers_are_explained_in_their_own_unit(bend):
    X = patients(0, 600).drop(columns="label")
    y = bend(X.age + 8 * X.smoker + np.random.default_rng(0).normal(size=600) * 4)
    regressor = SiteRegressor().fit(X, y)
    found = pd.DataFrame(regressor.contributions(X))
    np.testing.assert_allclose(
        found.drop(columns="value").sum(axis=1), regressor.predict(X), rtol=1e-3
    )
    age, smoker, *_ = regressor.explain(X)
    assert (age["column"], smoker["column"]) == ("age", "smoker")
    if bend is np.positive:
        assert smoker["effect"] == pytest.approx(8, rel=0.2)


def test_other_kinds_of_data_are_refused_by_name():
    series = np.random.default_rng(0).normal(size=(40, 64, 1))
    adapter = SiteAdapter().fit(series, np.arange(40) % 2)
    with pytest.raises(ValueError, match=r"is for tables.*the kind 'series'"):
        adapter.explain(series)
