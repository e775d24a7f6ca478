"""A rare outcome from end to end: figures, a known mix, a cut, a new class, and one's own model."""

import csv
import io
import json
import pickle
import shutil

import numpy as np
import pandas as pd
import pytest
from safetensors import safe_open
from sklearn.ensemble import GradientBoostingClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss, recall_score, roc_auc_score
from sklearn.svm import LinearSVC

import fruda_jax
from fruda_jax import SiteAdapter, UserError, predict, report, teach
from tests import helpers
from tests.data.comparison.wards import ward

NUMBERS = ["temp", "weight", "age", "pulse", "smoker"]  # without glucose, the classes overlap


def patients(seed, share, count=1500):
    return ward(seed, count, share)[[*NUMBERS, "label"]]


def run(root, **fields):
    given = {"data.root": root, "domains": "lab,clinic,new", "data.test_fraction": 0}
    return fruda_jax.run(root / "run", overrides=given | fields)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    root = tmp_path_factory.mktemp("rare")
    patients(0, 0.04).to_csv(root / "lab.csv", index=False)
    patients(1, 0.2).to_csv(root / "clinic.csv", index=False)
    patients(2, 0.04).drop(columns="label").to_csv(root / "new.csv", index=False)
    run(root)
    return root


@pytest.fixture
def workdir(finished, tmp_path):
    return shutil.copytree(finished / "run", tmp_path / "run")


def predicted(capsys, workdir, file, *flags):
    capsys.readouterr()
    predict.main([f"--workdir={workdir}", f"--domain={file.stem}", str(file), *flags])
    return pd.DataFrame(csv.DictReader(io.StringIO(capsys.readouterr().out)))


def test_results_have_the_figures_that_people_use(finished):
    results, table = helpers.results(finished / "run"), patients(1, 0.2)
    clinic, new = results["targets"]
    model = fruda_jax.load_model(finished / "run", "clinic")
    found, is_ill = model.probabilities(table).astype(float), table.label == "ill"
    assert clinic["auc"] == pytest.approx(100 * roc_auc_score(is_ill, found[:, 0]), abs=0.01)
    assert clinic["log_loss"] == pytest.approx(log_loss(is_ill, found[:, 0]), abs=1e-4)
    recalls = 100 * recall_score(table.label, model.predict(table), average=None)
    assert clinic["recall"] == pytest.approx(dict(zip(["ill", "well"], recalls, strict=True)))
    assert clinic["accuracy_commonest"] == pytest.approx(100 * (1 - is_ill.mean()))
    assert (new["auc"], new["log_loss"], new["recall"]) == (None, None, None)
    assert (
        abs(new["expected_auc"] - clinic["auc"]) < 3
        and model.expected_auc == clinic["expected_auc"]
    )
    assert results["source"]["trusted"] and new["trusted"]

    plain = LogisticRegression(max_iter=2000).fit(
        patients(0, 0.04)[NUMBERS], patients(0, 0.04).label
    )
    assert clinic["log_loss"] < log_loss(table.label, plain.predict_proba(table[NUMBERS]))


def test_the_report_validates_where_there_are_labels_and_says_where_not(workdir):
    report.main([f"--workdir={workdir}"])
    page = (workdir / "report.html").read_text()
    assert "measured on 1500 labelled samples" in page and "expected, not measured" in page
    assert (
        page.count("calibration slope") == 1
        and len([*workdir.glob("figures/validation_*.pdf")]) == 2
    )


def test_a_cut_finds_the_share_that_was_asked_for(finished, workdir, capsys, caplog, tmp_path):
    caplog.set_level("INFO", "fruda_jax")
    file, is_ill = finished / "new.csv", patients(2, 0.04).label == "ill"
    plain = predicted(capsys, workdir, file)
    cut = predicted(
        capsys, workdir, file, "--positive=ill", "--sensitivity=0.9", f"--export={tmp_path}"
    )
    assert list(plain) == list(cut) == ["path", "label", "confidence"]
    before, after = (np.mean(own.label[is_ill] == "ill") for own in (plain, cut))
    # Three standard errors, of a sensitivity that is measured on these few cases.
    assert before < after == pytest.approx(0.9, abs=3 * np.sqrt(0.9 * 0.1 / is_ill.sum()))
    assert "a sensitivity of 90%, a specificity of" in caplog.text
    with safe_open(tmp_path / "model.safetensors", "np") as exported:
        stored = json.loads(exported.metadata()["cut"])
    again = predicted(capsys, workdir, file, "--positive=ill", f"--threshold={stored['threshold']}")
    assert stored["positive"] == "ill" and again.equals(cut)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--positive=ill", "--sensitivity=80"], "share from 0 to 1"),
        (["--positive=ill", "--specificity=nan"], "share from 0 to 1"),
        (["--positive=sick", "--sensitivity=0.8"], "The classes are: ill, well"),
        (["--positive=ill"], "exactly one of"),
        (["--positive=ill", "--sensitivity=0.8", "--threshold=0.1"], "exactly one of"),
        (["--sensitivity=0.8"], "needs --positive"),
    ],
)
def test_a_bad_cut_is_refused(finished, capsys, flags, cause):
    with pytest.raises(UserError, match=cause):
        predicted(capsys, finished / "run", finished / "new.csv", *flags)


@pytest.mark.slow
def test_a_known_mix_is_a_stage_that_later_labels_keep(finished, workdir):
    table, before = patients(1, 0.2), helpers.weights(workdir)
    teach.main([f"--workdir={workdir}", "--domain=clinic", "--mix=ill:0.35"])
    model = fruda_jax.load_model(workdir, "clinic")
    assert model.probabilities(table)[:, 0].mean() == pytest.approx(0.35, abs=2e-3)
    model.teach(mix={"ill": 0.2, "well": 0.8})
    model.teach({name: table.label[int(name.rpartition(":")[2]) - 1] for name in model.ask(10)})
    assert model.probabilities(table)[:, 0].mean() == pytest.approx(0.2, abs=2e-3)
    target = helpers.results(workdir)["targets"][0]
    assert target["taught"]["mix"] == [0.2, 0.8] and target["taught"]["rounds"] == 3
    assert target["log_loss"] < helpers.results(finished / "run")["targets"][0]["log_loss"] + 0.005
    assert helpers.weights(workdir) == before and report.main([f"--workdir={workdir}"]) == 0


@pytest.mark.parametrize(
    ("mix", "cause"),
    [
        ("0.2", "cannot be read as class shares"),
        ("", "cannot be read as class shares"),
        ("ill:20", "the share '20'"),
        ("ill:many", "the share 'many'"),
        ("ill:0.2,well:0.2", "add up to 0.4"),
        ("ill:0.7,well:0.7", "add up to 1.4"),
        ("ill:0.2,Ill:0.2", "twice"),
        ("sick:0.2", "The classes are: ill, well"),
    ],
)
def test_a_bad_mix_is_refused_and_nothing_is_stored(workdir, mix, cause):
    with pytest.raises(UserError, match=cause):
        teach.main([f"--workdir={workdir}", "--domain=clinic", f"--mix={mix}"])
    assert not (workdir / "nodes" / "clinic" / "taught").exists()


def test_ask_finds_rare_cases(finished):
    asked = fruda_jax.load_model(finished / "run", "new").ask(20)
    rows = [int(name.rpartition(":")[2]) - 1 for name in asked]
    assert (patients(2, 0.04).label[rows] == "ill").sum() >= 6  # at random, under one


@pytest.mark.slow
def test_a_new_class_is_added_once_it_is_confirmed(tmp_path):
    source, (inputs, labels) = (
        helpers.cloud(0, classes=range(4)),
        helpers.cloud(0, seed=1, classes=range(5)),
    )
    data = {"lab": source, "clinic": (inputs, labels)}
    fruda_jax.run(tmp_path, data=data)
    model = fruda_jax.load_model(tmp_path, "clinic")
    answers = {row: labels[row] for row in model.ask(25, data=data)}
    with pytest.raises(UserError, match="confirm it with --new_class=4"):
        model.teach(answers, data=data)
    with pytest.raises(UserError, match="no label is of the new class '9'"):
        model.teach(answers, data=data, new_classes=[4, 9])
    model.teach(answers, data=data, new_classes=[4]).teach(mix={4: 0.2}, data=data).export(
        tmp_path / "out"
    )
    again = fruda_jax.load_model(tmp_path, "clinic")
    assert (
        again.classes == model.classes == tuple("01234")
        and np.mean(np.array(again.predict(inputs), int) == labels) > 0.95
    )
    assert helpers.results(tmp_path)["targets"][0]["recall"]["4"] > 90
    assert len(fruda_jax.load_model(tmp_path, "clinic", stage=0).classes) == 4

    adapter = SiteAdapter().fit(*source, targets={"clinic": inputs})
    adapter.teach(inputs, {row: labels[row] for row in adapter.ask(inputs, 25)}, new_classes=[4])
    assert adapter.score(inputs, labels) > 0.95 and adapter.classes_.tolist() == [*range(5)]
    assert adapter.predict_proba(inputs, site="source")[:, 4].max() == 0


@pytest.fixture(scope="module")
def own_model():
    table = ward(9, 1000, 0.3)
    return GradientBoostingClassifier(n_estimators=20, random_state=0).fit(
        table[["glucose", "temp"]], table.label
    )


def scored(own_model, table):
    return table.assign(risk=own_model.predict_proba(table[["glucose", "temp"]])[:, 0])


@pytest.mark.slow
@pytest.mark.usefixtures("seeded_noise")
@pytest.mark.parametrize("epsilon", ["none", 20])
def test_a_score_column_is_kept_checked_and_recalibrated(own_model, tmp_path, epsilon):
    clinic, misread = scored(own_model, ward(1, 900, 0.1)), ward(2, 900, 0.3)
    data = {"lab": scored(own_model, ward(0, 900, 0.3)), "clinic": clinic}
    data["misread"] = scored(own_model, misread.assign(glucose=misread.glucose / 18))
    fields = {"data.score_column": "risk", "privacy.epsilon": epsilon}
    good, bad = fruda_jax.run(tmp_path, data=data, overrides=fields)["targets"]
    assert good["trusted"] and abs(good["expected_accuracy"] - good["accuracy"]) < 8
    assert not bad["trusted"] and "score it again" in bad["data_warnings"][0]["message"]

    model = fruda_jax.load_model(tmp_path, "clinic")
    np.testing.assert_allclose(model.probabilities(clinic)[:, 0], clinic.risk, atol=1e-4)
    model.teach(
        {row: clinic.label[row] for row in model.ask(30, data=data)}, mix="ill:0.1", data=data
    )
    after = model.probabilities(clinic)[:, 0]
    assert after.mean() == pytest.approx(0.1, abs=2e-3)
    assert (np.diff(after[np.argsort(clinic.risk)]) > -1e-6).all()
    with pytest.raises(UserError, match="cannot learn the class 'odd'"):
        model.teach({0: "odd"}, new_classes=["odd"], data=data)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda table: table.assign(risk=100 * table.risk), "column risk: .* is not a probability"),
        (
            lambda table: table.assign(risk=table.risk.mask(table.index == 4)),
            "row 5, column risk: a missing value",
        ),
        (lambda table: table.drop(columns="risk"), "lacks the score column 'risk'"),
    ],
)
def test_scores_that_are_no_probabilities_are_refused(own_model, tmp_path, spoil, cause):
    table = scored(own_model, ward(0))
    with pytest.raises(UserError, match=cause):
        fruda_jax.run(
            tmp_path, data={"a": table, "b": spoil(table)}, overrides={"data.score_column": "risk"}
        )


@pytest.mark.parametrize("classes", [2, 6])
def test_the_estimator_keeps_a_fitted_classifier(classes):
    (inputs, labels), (others, truth) = (
        helpers.cloud(drift, classes=range(classes)) for drift in (0, 0.3)
    )
    own = LogisticRegression().fit(inputs, labels)
    adapter = SiteAdapter(estimator=own).fit(inputs, labels, targets={"b": others})
    np.testing.assert_allclose(adapter.predict_proba(others), own.predict_proba(others), atol=2e-4)
    assert adapter.expected_auc_["b"] > 85

    cut = adapter.set_cut(1, specificity=0.99)
    adapter = pickle.loads(pickle.dumps(adapter))
    np.testing.assert_array_equal(
        adapter.predict(others) == 1, own.predict_proba(others)[:, 1] >= cut.threshold
    )
    adapter.teach(others, mix={1: 0.4})
    assert adapter.predict_proba(others)[:, 1].mean() == pytest.approx(0.4, abs=2e-3)
    assert (
        adapter.models_["b"].cut.threshold != cut.threshold and adapter.score(others, truth) > 0.5
    )


def test_an_estimator_that_cannot_be_used_is_refused():
    inputs, labels = helpers.cloud(0)
    for estimator, cause in [
        (LogisticRegression(), "is not fitted"),
        (LinearSVC().fit(inputs, labels), "has no predict_proba"),
        (LogisticRegression().fit(inputs, labels % 2), "has the classes"),
    ]:
        with pytest.raises(UserError, match=cause):
            SiteAdapter(estimator=estimator).fit(inputs, labels)
