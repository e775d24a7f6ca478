"""Workdirs of earlier versions open whole. tests/stored/README.md says what they hold."""

import csv
import io
import json
import pickle
import shutil
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from flax.serialization import msgpack_restore
from safetensors import safe_open
from safetensors.numpy import load_file

import fruda_jax
from fruda_jax import UserError, main, predict, report, sweep
from fruda_jax.data.readers import read_for_prediction
from fruda_jax.reporting import page
from fruda_jax.runs.loader import task_at_site
from fruda_jax.runs.workdir import Workdir
from tests.data.comparison.wards import ward
from tests.helpers import cloud, domain, results, weights
from tests.instruments import sensors

STORED = Path(__file__).parents[1] / "stored"
RUNS = [f"0.1.0/{name}" for name in ("table", "images", "audio", "paper")]
RUNS += ["0.2.0/table", "0.2.0/paper"]
COLUMNS = {
    "0.1.0/table": ["age", "dose", "visit_no", "weight"],
    "0.2.0/table": ["dose", "glucose", "sex=Female", "sex=Male"],
}


@pytest.fixture
def unpack(tmp_path, monkeypatch):
    """Puts a stored run and its inputs in the current folder. Returns its flags and workdir."""

    def place(name):
        shutil.copytree(STORED / name, tmp_path, dirs_exist_ok=True)
        shutil.unpack_archive(tmp_path / "inputs.zip", tmp_path)
        monkeypatch.chdir(tmp_path)
        return Path("command.txt").read_text().split(), next(Path("workdirs").iterdir())

    return place


def contains(new, old):
    """Results may gain keys, but every old one keeps its value."""
    if isinstance(old, dict):
        return all(contains(new[key], value) for key, value in old.items() if key != "format")
    if isinstance(old, list):
        return len(new) == len(old) and all(map(contains, new, old))
    return new == old


def assert_predicts_as_it_did(workdir, capsys, *flags):
    capsys.readouterr()
    target = results(workdir)["targets"][0]["name"]
    predict.main([f"--workdir={workdir}", f"--domain={target}", "new", *flags])
    new = list(csv.reader(io.StringIO(capsys.readouterr().out)))
    old = list(csv.reader(Path("predictions.csv").read_text().splitlines()))
    assert [row[:2] for row in new] == [row[:2] for row in old]
    confidences = [float(row[2]) for row in old[1:]]
    assert [float(row[2]) for row in new[1:]] == pytest.approx(confidences, abs=2e-4)
    return confidences


@pytest.mark.parametrize("name", RUNS)
def test_it_predicts_and_exports_as_it_did(name, unpack, capsys):
    _, workdir = unpack(name)
    confidences = assert_predicts_as_it_did(workdir, capsys, "--export=export")
    np.testing.assert_equal(load_file("export/model.safetensors"), load_file("model.safetensors"))
    with safe_open("export/model.safetensors", "np") as file:
        assert file.metadata()["format"] == ("1" if name.startswith("0.1") else "2")
        columns = json.loads(file.metadata()["task"])["preprocessing"].get("columns")
    assert columns == COLUMNS.get(name)
    settings, task = Workdir(workdir).stored()
    task = task_at_site(Workdir(workdir), results(workdir)["targets"][0]["name"], task)
    samples = read_for_prediction([Path("new")], task, settings.data)[1]
    program = jax.export.deserialize(bytearray(Path("export/model.jaxexport").read_bytes()))
    found = program.call(samples[np.arange(len(samples))]).max(axis=1)
    np.testing.assert_allclose(found, confidences, atol=2e-4)


@pytest.mark.parametrize("name", RUNS)
def test_it_reports(name, unpack, monkeypatch):
    _, workdir = unpack(name)
    if name != "0.1.0/table":  # drawing takes seconds, and is the same for all
        monkeypatch.setattr(page.Figure, "savefig", lambda *_, **__: None)
    report.main([f"--workdir={workdir}"])
    accuracy = results(workdir)["targets"][0]["accuracy"]
    assert f"{accuracy:.2f}" in (workdir / "report.html").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("name", RUNS)
def test_its_command_finds_and_resumes_it_and_it_takes_a_later_domain(name, unpack, capsys):
    flags, workdir = unpack(name)
    models, old, config = weights(workdir), results(workdir), Workdir(workdir).read_config()
    (workdir / "results.json").unlink()
    assert main.main(flags) == 0
    assert list(Path("workdirs").iterdir()) == [workdir]
    assert weights(workdir) == models and contains(results(workdir), old)

    domains = config.pop("domains") + (",30" if name.endswith("paper") else ",later")
    flags = [flag for flag in flags if not flag.startswith("--config.domains=")]
    main.main([*flags, f"--workdir={workdir}", f"--config.domains={domains}"])
    grown = results(workdir)["targets"]
    assert models.items() < weights(workdir).items() and contains(grown[0], old["targets"][0])
    assert grown[1]["accuracy"] > 70
    assert_predicts_as_it_did(workdir, capsys)
    assert fruda_jax.load_model(workdir, grown[1]["name"]).predict_files(["new"])


@pytest.mark.slow
def test_an_interrupted_run_is_finished_with_its_own_values(unpack):
    flags, workdir = unpack("0.1.0/table")
    shutil.rmtree(workdir / "nodes/field/1")
    (workdir / "results.json").unlink()
    main.main(flags)
    assert results(workdir)["mean_accuracy"] > 80
    assert Workdir(workdir).stored()[0].adapt.encoder_rate == 2e-3


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("table", "--config.adapt.batch=16", "adapt.batch was 32, is 16"),
        ("table", "--config=folders:paper", "revisit was True, is False"),
        ("paper", "--config=rmnist", "revisit was False, is True"),
        ("images", "--config=folders", "data.train_size was 4000, is 0"),
    ],
)
def test_another_value_or_preset_is_still_refused(name, change, message, unpack):
    flags, workdir = unpack(f"0.1.0/{name}")
    flags = [flag for flag in flags if flag.partition("=")[0] != change.partition("=")[0]]
    with pytest.raises(UserError, match=message):
        main.main([*flags, change, f"--workdir={workdir}"])


def test_a_sweep_finds_its_runs(unpack, capsys):
    flags, _ = unpack("0.1.0/sweep")
    runs, table = list(Path("workdirs/runs").iterdir()), Path("workdirs/mine.md").read_text()
    sweep.main([*flags, "--list"])
    assert capsys.readouterr().out.startswith("0\tdone\t")
    sweep.main(flags)
    assert list(Path("workdirs/runs").iterdir()) == runs
    assert Path("workdirs/mine.md").read_text() == table


@pytest.mark.slow
def test_a_run_from_before_two_fields_existed_grows_without_them(tmp_path):
    workdir = Path(shutil.copytree(STORED / "format1", tmp_path / "old"))
    inputs, labels = cloud(0.4, seed=1)
    predicted = fruda_jax.load_model(workdir, "b").predict(inputs)
    assert np.mean(np.array(predicted, int) == labels) > 0.98
    grown = fruda_jax.run(workdir, data={"a": domain(0), "b": domain(0.4), "c": domain(0.8)})
    assert contains(grown["targets"][0], results(STORED / "format1")["targets"][0])
    assert grown["targets"][1]["accuracy"] > 95
    assert weights(STORED / "format1").items() <= weights(workdir).items()
    config = json.loads((workdir / "config.json").read_text())
    assert not config["refine"].get("rename") and not config["selection"].get("screen")


def test_a_pickled_estimator_predicts_as_it_did_and_can_be_taught():
    adapter = pickle.loads((STORED / "0.2.0/estimator/adapter.pickle").read_bytes())
    rows = pd.read_csv(STORED / "0.2.0/estimator/field.csv")
    labels, stored = rows.pop("label"), rows.pop("p_ill")
    np.testing.assert_allclose(adapter.predict_proba(rows)[:, 0], stored, atol=2e-4)
    adapter.teach(rows, {row: labels[row] for row in adapter.ask(rows)})
    assert adapter.score(rows, labels) > 0.9 and adapter.expected_accuracy_["field"] > 80


@pytest.mark.parametrize("name", ["lab", "lab_exact", "clinic"])
def test_a_stored_packet_is_described_and_adapted_from(name, tmp_path):
    path = STORED / "0.4.0" / "packets" / f"{name}.json"
    assert ("no privacy guarantee" in fruda_jax.describe_packet(path)) == (name == "lab_exact")
    assert fruda_jax.adapt_model(tmp_path, path, data=ward(2, 600))["mean_accuracy"] > 90


def test_a_packet_of_classes_by_the_last_release_is_adapted_from(tmp_path):
    found = fruda_jax.adapt_model(tmp_path, STORED / "0.6.0/classes.json", data=ward(2, 600))
    assert found["mean_accuracy"] > 90


@pytest.mark.parametrize("name", ["0.5.0/regression.json", "0.6.0/numbers.json"])
def test_a_stored_packet_of_numbers_is_adapted_from(name, tmp_path):
    found = fruda_jax.adapt_model(tmp_path, STORED / name, data=sensors(3))
    assert found["mean_rmse"] < 0.45 * found["mean_rmse_of_mean"]


def test_a_taught_workdir_keeps_its_model_labels_and_packet(tmp_path):
    shutil.unpack_archive(STORED / "0.4.0/taught.zip", tmp_path)
    workdir, table = tmp_path / "clinic", ward(1, 200)
    model, stored = fruda_jax.load_model(workdir, "clinic"), np.loadtxt(tmp_path / "p_ill.txt")
    np.testing.assert_allclose(model.probabilities(ward(2, 20))[:, 0], stored, atol=2e-4)
    model.teach({row: table.label[row] for row in model.ask(5, data=table)}, data=table)
    (target,) = fruda_jax.share_model(workdir, tmp_path / "again.json", data=table)["targets"]
    assert target["taught"]["labels"] == 15 and target["privacy"]["packets"] == 1


def test_a_stage_of_format_3_keeps_its_model_and_labels(tmp_path):
    shutil.unpack_archive(STORED / "0.6.0/taught.zip", tmp_path)
    model, data = fruda_jax.load_model(tmp_path / "run", "b"), {"b": cloud(0.4)}
    found = model.probabilities(cloud(0.4, count=20, seed=2)[0])
    np.testing.assert_allclose(found, np.loadtxt(tmp_path / "p.txt"), atol=2e-4)
    model.teach({row: data["b"][1][row] for row in model.ask(5, data=data)}, data=data)
    assert results(tmp_path / "run")["targets"][0]["taught"]["labels"] == 15


@pytest.fixture
def before_digests(tmp_path, monkeypatch):
    shutil.unpack_archive(STORED / "0.6.0/all.zip", tmp_path)
    monkeypatch.chdir(tmp_path)
    return Path("command.txt").read_text().split(), next(Path("workdirs").iterdir())


@pytest.mark.slow
def test_a_run_with_no_digest_resumes_with_plain_sgd_and_later_edits_count(before_digests, caplog):
    flags, workdir = before_digests
    models, old = weights(workdir), results(workdir)
    shutil.rmtree(workdir / "nodes/b/1")
    main.main(flags)
    assert list(Path("workdirs").iterdir()) == [workdir] and "has no digest" in caplog.text
    assert results(workdir)["mean_accuracy"] == old["mean_accuracy"]
    again, stored = (msgpack_restore(own["nodes/b/1"]) for own in (weights(workdir), models))
    for ours, theirs in zip(jax.tree.leaves(again), jax.tree.leaves(stored), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-4)  # momentum would move them by tenths
    Path("net.py").write_text(Path("net.py").read_text().replace("3 * x", "0 * x"))
    with pytest.raises(UserError, match="has changed since"):
        main.main([*flags, f"--workdir={workdir}"])


@pytest.mark.slow
def test_a_sweep_with_no_digest_keeps_its_table_until_an_edit(before_digests):
    flags, table = ["--config=mine.py", "--workdir=sweep"], Path("sweep/mine.md").read_text()
    report.main(flags[1:])
    sweep.main(flags)
    assert Path("sweep/mine.md").read_text() == table
    assert len(list(Path("sweep/runs").iterdir())) == 1
    Path("net.py").write_text(Path("net.py").read_text().replace("3 * x", "0 * x"))
    sweep.main(flags)
    assert json.loads(Path("sweep/mine.sweep.json").read_text())["cells"][0]["mean"] < 30


def test_a_vote_that_was_stored_as_a_mask_is_taught_as_it_was(before_digests):
    pickled = pickle.loads(Path("vote.pickle").read_bytes())
    for model in pickled, fruda_jax.load_model("vote", "b"):
        assert model._extras.start.names == ("columns", "unchanged")  # as its run was told
        found = model.teach(mix={"0": 0.4}).probabilities(cloud(0.4, count=20, seed=2)[0])
        # The vote is taken anew, and the move `columns` had a higher variance floor in version 0.6.
        np.testing.assert_allclose(found, np.loadtxt("p_after_mix.txt"), atol=2e-3)


@pytest.mark.slow
def test_a_run_that_took_a_pulse_for_classes_stays_as_it_is(tmp_path, monkeypatch):
    shutil.unpack_archive(STORED / "0.6.0/pulse.zip", tmp_path)
    monkeypatch.chdir(tmp_path)
    old, models = results(Path("run")), weights(Path("run"))
    main.main(Path("command.txt").read_text().split())
    assert results(Path("run"))["mean_accuracy"] == old["mean_accuracy"]
    assert weights(Path("run")) == models and not fruda_jax.load_model("run", "b").is_regression
    assert fruda_jax.run("new", data={n: f"data/{n}.csv" for n in "ab"})["mean_rmse"] < 8
