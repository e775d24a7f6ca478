"""What findings do to a run: its estimate, its trust, its messages and its model."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from safetensors import safe_open
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV

import fruda_jax
from fruda_jax import DataWarning, SiteAdapter, UserError, inspect, load_model, report
from fruda_jax.reporting import page
from fruda_jax.runs.advice import warnings
from fruda_jax.runs.result_table import table
from fruda_jax.runs.verdict import Verdict
from tests.data.comparison.wards import ward

FIELD = ward(1)
SITES = {
    "lab": ward(0),
    "clean": FIELD,
    "untidy": FIELD.assign(
        glucose=(FIELD.glucose / 18.016).mask(FIELD.index % 20 == 0),
        temp=FIELD.temp.mask(FIELD.index % 9 == 0, -999),
        sex=FIELD.sex.str[0],
    ),
    "recoded": FIELD.assign(smoker=2 - FIELD.smoker),
    "empty": FIELD.assign(glucose=np.nan, temp=np.nan),
    "relabelled": FIELD.assign(label=FIELD.label.to_numpy()[::-1]),
    "all_ill": ward(2, ill_share=1),
}


def run(workdir, data, **fields):
    results = fruda_jax.run(workdir, data=data, overrides={"data.test_fraction": 0} | fields)
    return {target["name"]: target for target in results["targets"]}, results


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    root = tmp_path_factory.mktemp("wards")
    for name, frame in SITES.items():
        frame.to_csv(root / f"{name}.csv", index=False)
    fields = {"data.root": root, "domains": ",".join(SITES)}
    with pytest.warns(DataWarning) as caught:
        targets, results = run(workdir := tmp_path_factory.mktemp("run"), None, **fields)
    return targets, results, workdir, root, [str(warning.message) for warning in caught]


def test_a_mended_site_does_as_well_as_a_clean_one(done):
    clean, untidy = done[0]["clean"], done[0]["untidy"]
    assert clean["data_warnings"] == [] and clean["accuracy"] > 95
    assert {w["column"] for w in untidy["data_warnings"]} == {"glucose", "temp", "sex"}
    assert untidy["trusted"] and untidy["accuracy"] > clean["accuracy"] - 2


def test_an_open_question_bars_trust_even_after_teaching(done):
    assert not done[0]["recoded"]["trusted"] and done[0]["recoded"]["trust"] == 0
    assert "recoded is not trusted: there is an open question about smoker" in table(done[1])
    with pytest.warns(DataWarning, match="smoker"):
        adapter = SiteAdapter().fit(SITES["lab"].iloc[:, :-1], SITES["lab"].label, SITES["recoded"])
    adapter.teach(
        SITES["recoded"], {row: FIELD.label[row] for row in adapter.ask(SITES["recoded"])}
    )
    assert not adapter.models_["target"].trusted and adapter.data_warnings_["target"][0]["open"]


def test_empty_telling_columns_lower_the_estimate(done):
    empty = done[0]["empty"]
    assert empty["expected_range"][0] < empty["accuracy"] < empty["expected_range"][1]
    assert empty["expected_accuracy"] < done[0]["clean"]["expected_accuracy"] - 10


def test_a_site_of_one_class_is_not_harmed(done):
    site = done[0]["all_ill"]
    # Two points are six of the 300 rows, about the sampling error of the two models' difference.
    assert site["accuracy_unadapted"] - 2 <= site["accuracy"] <= site["expected_range"][1]


def test_a_flag_for_predictions_of_one_class_says_so(done):
    site = done[0]["clean"] | Verdict.ONE_CLASS.stored()
    (said,) = warnings(done[1] | {"targets": [site]})
    assert said.startswith("clean is not trusted: the model gives nearly all samples one class")


def test_labels_that_contradict_the_estimate_come_first(done):
    assert warnings(done[1])[0].startswith("relabelled's own labels contradict the estimate")
    assert "! refuted" in next(r for r in table(done[1]).splitlines() if r.startswith("relabelled"))
    assert done[1]["source"]["scored_on_training"]


def test_every_way_in_says_the_same(done, capsys, monkeypatch):
    monkeypatch.setattr(page.Figure, "savefig", lambda *_, **__: None)
    targets, _, workdir, root, warned = done
    fields = {"data.root": root, "domains": ",".join(SITES), "data.test_fraction": 0}
    inspect.main([f"--config.{field}={value}" for field, value in fields.items()])
    inspected = capsys.readouterr().out
    report.main([f"--workdir={workdir}"])
    top = (workdir / "report.html").read_text().partition("<table>")[0]
    for warning in targets["untidy"]["data_warnings"] + targets["recoded"]["data_warnings"]:
        assert warning["message"] in warned and warning["message"] in inspected
        assert f"column &#39;{warning['column']}&#39;" in top


def exported(model, frame, folder):
    """As docs/usage.md tells a program to use an export."""
    model.export(folder)
    with safe_open(folder / "model.safetensors", "np") as file:
        steps = json.loads(file.metadata()["task"])["preprocessing"]
    columns = []
    for column, fill in zip(steps["columns"], steps["fills"], strict=True):
        name, _, level = column.partition("=")
        columns.append(
            np.where(frame[name].isna(), fill, frame[name] == level if level else frame[name])
        )
    program = jax.export.deserialize(bytearray((folder / "model.jaxexport").read_bytes()))
    return program.call(np.float32(columns).T)


def test_new_files_and_the_export_get_the_sites_mends(done, tmp_path):
    model = load_model(done[2], "untidy")
    predicted = [label for _, label, _ in model.predict_files(done[3] / "untidy.csv")]
    assert 100 * np.mean(predicted == FIELD.label) == pytest.approx(done[0]["untidy"]["accuracy"])
    found = exported(model, SITES["untidy"].assign(sex=FIELD.sex), tmp_path)
    np.testing.assert_allclose(found, model.probabilities(SITES["untidy"]), atol=1e-4)


def test_gaps_that_tell_the_class_are_used_where_they_are_as_common(tmp_path):
    def tested(seed, always=False):
        frame = ward(seed)
        is_ordered = (frame.label == "ill") ^ (frame.index % 30 == 0) | always
        return frame[["pulse", "age", "label"]].assign(
            lactate=ward(seed + 9).pulse.where(is_ordered)
        )

    data = {"lab": tested(0), "alike": tested(1), "routine": tested(2, always=True)}
    targets, _ = run(tmp_path / "run", data)
    assert targets["alike"]["accuracy"] > 95 and targets["alike"]["trusted"]
    assert not targets["routine"]["trusted"] and targets["routine"]["expected_accuracy"] < 75
    for name in targets:
        model = load_model(tmp_path / "run", name)
        found = exported(model, data[name], tmp_path / name)
        np.testing.assert_allclose(found, model.probabilities(data[name]), atol=1e-4)


@pytest.mark.slow
def test_a_source_that_only_knows_its_patients_is_not_trusted(tmp_path):
    def visits(seed):
        rng, person = np.random.default_rng(seed), np.arange(300) // 15
        rows = rng.normal(size=(20, 12))[person] + 0.1 * rng.normal(size=(300, 12))
        return pd.DataFrame(rows).add_prefix("m").assign(patient_id=person, label=person % 2)

    data = {"lab": visits(1), "field": visits(2)}
    assert run(tmp_path / "a", data, **{"data.group_column": "none"})[1]["source"]["trusted"]
    targets, results = run(tmp_path / "b", data)
    assert not results["source"]["trusted"] and targets["field"]["expected_accuracy"] < 70


def test_one_stray_label_is_named_and_costs_no_trust(tmp_path):
    lab = SITES["lab"].assign(label=SITES["lab"].label.mask(FIELD.index == 5, "il"))
    with pytest.warns(DataWarning, match=r"'il' \(1\)"):
        targets, results = run(tmp_path, {"lab": lab, "field": FIELD})
    assert results["source"]["trusted"] and targets["field"]["trust"] > 0.8


def test_a_mend_of_an_unknown_site_is_refused(tmp_path):
    with pytest.raises(UserError, match="names the site 'feild'"):
        run(tmp_path, {"lab": SITES["lab"], "field": FIELD}, **{"data.mends": "feild:age:keep"})


X, Y = SITES["lab"].iloc[:, :5].to_numpy(), SITES["lab"].label.to_numpy()


def test_a_search_with_targets_warns_and_a_model_for_a_config_is_explained():
    search = GridSearchCV(SiteAdapter(), {"random_state": [0]}, cv=2, refit=False)
    with pytest.warns(UserWarning, match="prefer no adaptation"):
        search.fit(X, Y, targets={"field": X + 1})
    with pytest.raises(UserError, match=r"config is a LogisticRegression.*as estimator="):
        SiteAdapter(LogisticRegression()).fit(X, Y)
