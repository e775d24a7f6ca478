"""Every reader of a site's verdict gets the same one."""

import json

import numpy as np
import pytest
from safetensors import safe_open

import fruda_jax
from fruda_jax import predict, report
from fruda_jax.reporting import page
from fruda_jax.runs import verdict
from fruda_jax.runs.result_table import table
from tests.data.comparison.wards import ward

FIELD = ward(1)
SHARP = FIELD.assign(temp=FIELD.temp + 0.6 * (FIELD.label == "ill") - 0.3)
SITES = {
    "trusted": FIELD,
    "refuted": FIELD.assign(label=FIELD.label.to_numpy()[::-1]),
    "confirmed": SHARP.assign(glucose=np.nan, smoker=np.nan, sex=np.nan, weight=np.nan),
    "doubted": FIELD.drop(columns="label").assign(glucose=np.nan, temp=np.nan),
    "open question": FIELD.assign(smoker=2 - FIELD.smoker),
    "partly": FIELD.assign(label=FIELD.label.mask(FIELD.index % 5 < 3, "hurt")),
}


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    workdir, fields = tmp_path_factory.mktemp("run"), {"data.test_fraction": 0}
    with pytest.warns(fruda_jax.DataWarning):
        results = fruda_jax.run(workdir, data={"lab": ward(0), **SITES}, overrides=fields)
    return workdir, results, {target["name"]: target for target in results["targets"]}


@pytest.mark.parametrize("name", [*SITES][:-1])
def test_the_results_the_table_predict_the_export_and_python_agree(done, name, tmp_path, caplog):
    (workdir, results, targets), is_trusted = done, name in ("trusted", "confirmed")
    model = fruda_jax.load_model(workdir, name)
    assert targets[name]["verdict"] == model.verdict == name
    assert targets[name]["trusted"] is model.trusted is is_trusted
    row = next(row for row in table(results).splitlines() if row.startswith(f"{name}  "))
    assert ("!" not in row) == is_trusted
    predict.main([f"--workdir={workdir}", f"--domain={name}", f"--export={tmp_path}"])
    assert ("is not trusted" not in caplog.text) == is_trusted
    with safe_open(tmp_path / "model.safetensors", "np") as file:
        assert file.metadata()["verdict"] == name
        assert json.loads(file.metadata()["trusted"]) is is_trusted


def test_the_report_counts_no_refuted_site_as_trusted(done, monkeypatch):
    monkeypatch.setattr(page.Figure, "savefig", lambda *_, **__: None)
    report.main([f"--workdir={done[0]}"])
    text = (done[0] / "report.html").read_text()
    assert "2 of 6" in text and "teach with its labels" in text


def test_labels_change_the_verdict_but_nothing_that_other_sites_go_by(done):
    right, wrong = (done[2][name] for name in ("trusted", "refuted"))
    assert wrong["hops"][0]["trusted"] and wrong["trust"] == pytest.approx(right["trust"], abs=0.1)


def test_classes_that_the_model_lacks_stand_beside_its_score_and_count_against_it(done):
    site = done[2]["partly"]
    assert (site["other_classes"], site["verdict"]) == (60, "refuted") and site["accuracy"] > 90
    assert f"{site['accuracy']:.2f} of 40%" in table(done[1])


def test_results_that_hold_no_verdict_get_theirs(done):
    site = {key: value for key, value in done[2]["refuted"].items() if key != "verdict"}
    (found,) = verdict.with_verdicts({"targets": [site | {"trusted": True}]})["targets"]
    assert (found["verdict"], found["trusted"]) == ("refuted", False)


def test_a_flagged_model_that_gives_all_samples_one_class_is_called_so(done):
    record = fruda_jax.load_model(done[0], "doubted")._record
    assert verdict.of_site(record.to_json() | {"predicted_mix": [1.0, 0.0]}) == "one class"
