"""The risk of an event by a horizon, from end to end."""

import json
import shutil

import numpy as np
import pytest

import fruda_jax
from fruda_jax import SiteAdapter, UserError, load_model, report
from tests import helpers
from tests.cohorts import HORIZON, cohort, true_risk

SITES = {
    "lab": cohort(0, 3000),
    "clinic": cohort(1, usual_stay=400),
    "ward": cohort(2, 600),
    "new": cohort(3, 300).drop(columns=["time", "event"]),
}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    root = tmp_path_factory.mktemp("horizon")
    for name, table in SITES.items():
        table.to_csv(root / f"{name}.csv", index=False)
    fields = {"data.root": root, "domains": ",".join(SITES), "data.subgroups": "sex"}
    fruda_jax.run(root / "run", overrides=HORIZON | fields)
    return root / "run"


def risks(workdir, site):
    return load_model(workdir, site).probabilities(SITES[site])[:, 0].astype(float)


def outcomes(table):
    return pytest.importorskip("sksurv.util").Surv.from_arrays(table.event == 1, table.time)


def test_the_risks_are_the_true_ones_where_dropping_the_censored_would_raise_them(finished):
    lab, truth = SITES["lab"], true_risk(SITES["lab"])
    known = lab[(lab.event == 1) | (lab.time >= 365)]
    # Three standard errors of the risk among the rows whose outcome is known.
    slack = 3 * np.sqrt(truth.mean() * (1 - truth.mean()) / len(known))
    assert np.mean(known.time < 365) > truth.mean() + slack
    assert risks(finished, "lab").mean() == pytest.approx(truth.mean(), abs=slack)
    assert np.abs(risks(finished, "lab") - truth).mean() < 0.04  # the true risk is not logistic
    prior = helpers.results(finished)["source"]["class_mix"]
    assert prior[0] == pytest.approx(truth.mean(), abs=slack)


def test_the_measured_figures_are_scikit_survivals(finished):
    metrics = pytest.importorskip("sksurv.metrics")
    estimator = pytest.importorskip("sksurv.nonparametric").kaplan_meier_estimator
    site, table, told = (
        helpers.results(finished)["targets"][0],
        SITES["clinic"],
        risks(finished, "clinic"),
    )
    # It needs a censoring curve that stays above 0.
    table = table.assign(event=table.event.mask(table.time == table.time.max(), 1))
    groups = {own["group"]: own for own in site["subgroups"]}
    for own, rows in (site, table.index), (groups["female"], np.flatnonzero(table.sex == "female")):
        truth = outcomes(table.iloc[rows].assign(event=lambda t: t.event.mask(t.time > 365, 1)))
        area = metrics.cumulative_dynamic_auc(truth, truth, told[rows], 365)[0][0]
        assert own["auc"] == pytest.approx(100 * area, abs=0.01)
    truth = outcomes(table)
    assert site["brier"] == pytest.approx(
        metrics.brier_score(truth, truth, 1 - told, 365)[1][0], abs=1e-5
    )
    times, free = estimator(table.event == 1, table.time)
    rate = 1 - free[times <= 365][-1]
    assert site["validation"][0]["share"] == pytest.approx(rate, abs=1e-4)
    assert site["brier_of_mix"] == pytest.approx(rate * (1 - rate))

    high = table[told > np.quantile(told, 2 / 3)]
    times, free = estimator(high.event == 1, high.time)
    assert [own["group"] for own in site["risk_groups"]] == ["low", "middle", "high"]
    assert site["risk_groups"][2]["observed"][0] == pytest.approx(
        100 - 100 * free[times <= 365][-1], abs=0.01
    )


def test_a_targets_outcomes_change_no_model(finished, tmp_path):
    data = SITES | {"clinic": SITES["clinic"].assign(time=lambda own: own.time / 365)}
    results = fruda_jax.run(tmp_path, data=data, overrides=HORIZON)
    assert results["targets"][0]["verdict"] == "open question"
    for name in SITES:
        np.testing.assert_array_equal(risks(tmp_path, name), risks(finished, name))


@pytest.mark.slow
def test_a_sites_own_labels_teach_it_with_their_weights(finished, tmp_path):
    shutil.copytree(finished, tmp_path / "run")
    load_model(tmp_path / "run", "clinic").teach(use_target_labels=True)
    truth = true_risk(SITES["clinic"]).mean()
    assert risks(tmp_path / "run", "clinic").mean() == pytest.approx(truth, abs=0.03)


def test_the_report_has_curves_by_risk_group_and_a_forest_plot(finished):
    report.main([f"--workdir={finished}"])
    page = (finished / "report.html").read_text()
    assert page.count("Kaplan-Meier curves by risk group") == 2 and "by time 365" in page
    assert "forest plot" in page and "the odds of 'event' against 'none'" in page


def test_a_packet_carries_the_horizon_and_no_other_fits_it(tmp_path, seeded_noise):
    packets = [tmp_path / "a.json", tmp_path / "b.json"]
    for packet, horizon in zip(packets, (365, 200), strict=True):
        fields = HORIZON | {"data.horizon": horizon, "privacy.epsilon": 3}
        fruda_jax.share_model(packet.with_suffix(""), packet, data=SITES["lab"], overrides=fields)
    stored = json.loads(packets[0].read_text())
    assert stored["post"]["class_mix"][0] == pytest.approx(true_risk(SITES["lab"]).mean(), abs=0.03)
    assert stored["privacy"]["samples"] == pytest.approx(3000, abs=60)
    usual = stored["task"]["preprocessing"]["usual_follow_up"]
    assert usual == pytest.approx(SITES["lab"].time.median(), rel=0.15)
    assert "the event by the time 365" in fruda_jax.describe_packet(packets[0])

    (site,) = fruda_jax.adapt_model(tmp_path / "c", packets[0], data=SITES["clinic"])["targets"]
    assert site["auc"] > 76 and site["brier"] < 0.8 * site["brier_of_mix"] and site["trusted"]
    with pytest.raises(UserError, match=r"by the horizon 365; and table of .* horizon 200"):
        fruda_jax.adapt_model(tmp_path / "d", packets, data=SITES["new"])
    with pytest.raises(UserError, match="is for the horizon 365"):
        fields = {"data.horizon": 100}
        fruda_jax.adapt_model(tmp_path / "e", packets[0], data=SITES["new"], overrides=fields)
    packets[1].write_text(packets[0].read_text().replace('"horizon": 365.0', '"horizon": -1.0'))
    with pytest.raises(UserError, match="malformed packet: its horizon"):
        fruda_jax.describe_packet(packets[1])


def test_the_estimator_takes_the_follow_up_in_x(finished):
    X, y = SITES["lab"].drop(columns="event"), SITES["lab"].event
    adapter = SiteAdapter(overrides=HORIZON).fit(X, y, targets={"new": SITES["new"]})
    assert adapter.classes_.tolist() == ["event", "none"]
    found = adapter.predict_proba(SITES["new"])[:, 0]
    assert np.abs(found - true_risk(SITES["new"])).mean() < 0.05
    with pytest.raises(ValueError, match=r"with data\.horizon set"):
        adapter.score(X, y)


@pytest.mark.slow
def test_rotterdams_follow_up_is_a_question_until_it_is_named(shared_data, tmp_path):
    fields = {"data.root": shared_data("survival/rotterdam"), "domains": "rotterdam,gbsg"}
    fields |= {"data.test_fraction": 0}
    results = fruda_jax.run(tmp_path / "a", overrides=fields)
    assert results["targets"][0]["verdict"] == "open question" and not results["source"]["trusted"]
    results = fruda_jax.run(tmp_path / "b", overrides=fields | HORIZON | {"data.horizon": 1200})
    assert results["targets"][0]["trusted"] and results["mean_auc"] > 73
