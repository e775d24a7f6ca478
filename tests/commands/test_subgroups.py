"""Results by subgroup, the event that a reader chooses, and the forest plot."""

import shutil

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binomtest
from sklearn.metrics import roc_auc_score

import fruda_jax
from fruda_jax import UserError, load_model, predict, report
from fruda_jax.algorithms.estimation import meta_analysis, subgroups
from fruda_jax.runs.result_table import table
from tests import helpers
from tests.data.comparison.wards import ward


def patients(seed, count=600):
    own = ward(seed, count, 0.3).drop(columns=["glucose", "temp"])
    return own.assign(town=np.where(own.index < 8, "<b>Lonely</b>", "Northby"))


SITES = {
    "lab": patients(0),
    "clinic": patients(1),
    "other": patients(2),
    "new": patients(3).drop(columns="label"),
}
FIELDS = {"data.subgroups": "sex,age,town", "data.ignore": "town", "data.test_fraction": 0}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    root = tmp_path_factory.mktemp("subgroups")
    for name, rows in SITES.items():
        rows.to_csv(root / f"{name}.csv", index=False)
    fields = {"data.root": root, "domains": ",".join(SITES), "labelled": "other"}
    fruda_jax.run(root / "run", overrides=FIELDS | fields)
    return root / "run"


def groups(workdir, at):
    return {own["group"]: own for own in helpers.results(workdir)["targets"][at]["subgroups"]}


def target_at(workdir, name):
    return [own["name"] for own in helpers.results(workdir)["targets"]].index(name)


def test_a_groups_figures_are_those_of_its_rows(finished):
    model, found = load_model(finished, "clinic"), groups(finished, target_at(finished, "clinic"))
    rows = SITES["clinic"].query("sex == 'Female'")
    risks, is_ill, own = model.probabilities(rows)[:, 0], rows.label == "ill", found["Female"]
    assert (own["column"], own["samples"], own["measured"]) == ("sex", len(rows), True)
    assert own["auc"] == pytest.approx(100 * roc_auc_score(is_ill, risks), abs=0.01)
    assert own["accuracy"] == pytest.approx(100 * np.mean(is_ill == (risks > 0.5)), abs=0.01)
    assert (own["risk"], own["share"]) == pytest.approx(
        [100 * risks.mean(), 100 * is_ill.mean()], abs=0.01
    )
    called = np.array(model.with_cut("ill", sensitivity=0.8).predict(rows)) == "ill"
    for name, hits in ("sensitivity", called[is_ill]), ("specificity", ~called[~is_ill]):
        bounds = binomtest(int(hits.sum()), len(hits)).proportion_ci(method="wilson")
        assert [own[name], *own[f"{name}_interval"]] == pytest.approx(
            100 * np.array([hits.mean(), *bounds]), abs=0.02
        )
    assert own["sensitivity"] < found["Male"]["sensitivity"]
    ages = [own for own in found.values() if own["column"] == "age"]
    assert len(ages) == 3 and sum(own["samples"] for own in ages) == 600
    assert found["<b>Lonely</b>"]["too_small"] and found["<b>Lonely</b>"]["auc"] is None


def test_without_labels_they_are_expected_and_say_so(finished):
    own = groups(finished, target_at(finished, "new"))["Male"]
    risks = load_model(finished, "new").probabilities(SITES["new"].query("sex == 'Male'"))
    assert own["accuracy"] == pytest.approx(100 * risks.max(axis=1).mean(), abs=0.01)
    assert not own["measured"] and "auc_interval" not in own
    printed = table(helpers.results(finished))
    assert "expected AUC" in printed and "too small" in printed


def test_intervals_count_people_where_rows_repeat(tmp_path):
    once = patients(1, 200).assign(patient_id=np.arange(200))
    data = {
        "lab": patients(0).assign(patient_id=np.arange(600) // 2),
        "once": once,
        "often": pd.concat([once] * 5),
    }
    single, repeated = fruda_jax.run(tmp_path, data=data, overrides=FIELDS)["targets"]
    assert repeated["subgroups"][0]["people"] == single["subgroups"][0]["samples"]
    for key, name in (
        ("subgroups", "share_interval"),
        ("subgroups", "auc_interval"),
        ("validation", "auc_interval"),
    ):
        assert np.ptp(repeated[key][0][name]) == pytest.approx(
            np.ptp(single[key][0][name]), rel=0.1
        )
    assert repeated["subgroups"][-2]["too_small"]  # 40 rows of 8 people


def test_the_report_takes_the_event_and_the_cut(finished, tmp_path, capsys):
    shutil.copytree(finished, workdir := tmp_path / "run")
    report.main([f"--workdir={workdir}", "--positive=well", "--threshold=0.25"])
    page = (workdir / "report.html").read_text()
    assert (
        "well&#39; is predicted at a probability of 0.25" in page and "for 'well', at each" in page
    )
    assert '<td class="name">ill</td>' not in page and "<b>Lonely" not in page
    assert helpers.results(workdir) == helpers.results(finished)
    with pytest.raises(UserError, match="--positive names the class 'sick'"):
        report.main([f"--workdir={workdir}", "--positive=sick"])


def test_predict_says_what_its_cut_does_in_each_group(finished, caplog, tmp_path):
    caplog.set_level("INFO", "fruda_jax")
    cut = "--positive=ill", "--threshold=0"
    predict.main(
        [f"--workdir={finished}", "--domain=clinic", *cut, str(finished.parent / "new.csv")]
    )
    assert "Female" in caplog.text and "100 (9" in caplog.text


def test_the_frozen_model_is_scored_at_a_site_that_trains_its_own_too(finished):
    for name in "clinic", "other":
        site = helpers.results(finished)["targets"][target_at(finished, name)]
        risks = load_model(finished, "lab").probabilities(SITES[name])[:, 0]
        area = roc_auc_score(SITES[name].label == "ill", risks)
        assert site["validation_unadapted"][0]["auc"] == pytest.approx(100 * area, abs=0.01)


def test_pooling_is_dersimonian_and_lairds():
    """Three sites with equal errors have a closed form: the t interval of their values."""
    values = np.array([0.1, 0.9, 1.7])
    mean, low, high, between = meta_analysis.pooled(values, np.full(3, 0.2))
    assert (mean, between) == pytest.approx([0.9, (values.var(ddof=1) - 0.04) ** 0.5])
    assert (low, high) == pytest.approx(0.9 + np.array([-1, 1]) * 4.3027 * 0.8 / 3**0.5, abs=1e-3)
    assert meta_analysis.pooled(np.ones(4), np.ones(4)) == pytest.approx([1, 0.02, 1.98, 0])


@pytest.mark.slow
def test_numbers_have_their_own_figures(tmp_path):
    data = {
        name: patients(at).assign(label=lambda own: own.weight + 9 * (own.sex == "Male"))
        for at, name in enumerate("ab")
    }
    fields = FIELDS | {"data.ignore": "town,sex"}
    women, men, *_ = fruda_jax.run(tmp_path, data=data, overrides=fields)["targets"][0]["subgroups"]
    assert women["offset_interval"][0] > 1 and men["offset_interval"][1] < -1 and men["rmse"] > 1
    report.main([f"--workdir={tmp_path}"])
    assert "The offset is" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("cells", "names"),
    [
        (["f", "F", "m", ""], ["f", "m", "(missing)"]),
        (["1.0", "0", "1"], ["0", "1"]),
        (
            [*map(str, range(10, 100)), "?"],
            ["under 40", "40 to under 69", "69 and over", "(missing)"],
        ),
        (["0"] * 80 + [*map(str, range(1, 9))], ["under 1", "1 and over"]),
        ([f"town {at}" for at in range(30)], None),
    ],
)
def test_every_row_is_in_one_group(cells, names):
    found = dict(subgroups.groups_of(np.array(cells)))
    assert sorted(np.concatenate([*found.values()])) == [*range(len(cells))]
    assert [name.lower() for name in found] == names if names else [*found][12:] == ["(other)"]


def test_a_column_that_no_site_has_is_refused_before_training(tmp_path):
    with pytest.raises(UserError, match=r"data\.subgroups names 'gender'.*Name one of: weight"):
        fruda_jax.run(tmp_path, data=SITES, overrides={"data.subgroups": "gender"})
    assert not (tmp_path / "nodes").exists()
