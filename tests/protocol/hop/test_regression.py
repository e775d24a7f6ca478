"""Regression as users meet it: runs, commands, packets, the hub and the estimator."""

import csv
import io
import json
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from PIL import Image

import fruda_jax
from fruda_jax import ArrayData, SiteRegressor, UserError, ask, predict, report, teach
from fruda_jax.runs import result_table
from tests import helpers
from tests.frontends import tiny
from tests.hub.hubs import Hub
from tests.hub.sites import Federation
from tests.instruments import sensors, spectra


def rmse(predicted, labels):
    return np.sqrt(np.mean(np.square(np.subtract(predicted, labels))))


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    root = tmp_path_factory.mktemp("sensors")
    for seed, (name, factor) in enumerate({"lab": 1, "like": 1, "grown": 1.8}.items()):
        sensors(seed, factor=factor).to_csv(root / f"{name}.csv", index=False)
    return root


@pytest.fixture(scope="module")
def workdir(root, tmp_path_factory):
    workdir = tmp_path_factory.mktemp("run")
    fruda_jax.run(workdir, overrides={"data.root": root, "domains": "lab,like,grown"})
    return workdir


@pytest.mark.filterwarnings("ignore::fruda_jax.DataWarning")
def test_an_instrument_is_cured_and_richer_samples_are_left_alone(tmp_path):
    data = {"lab": spectra(0), "other": spectra(1, offset=8), "rich": spectra(2, richer=1)}
    results = fruda_jax.run(tmp_path, data=data)
    other, rich = results["targets"]
    assert other["rmse"] < 0.3 and other["rmse_unadapted"] > 2 and rich["rmse"] < 0.15
    assert other["expected_rmse"] > 0.4 and min(other["coverage"], rich["coverage"]) > 90
    assert "hidden" not in fruda_jax.load_model(tmp_path, "lab")._model.classifier
    report.main([f"--workdir={tmp_path}"])
    page = (tmp_path / "report.html").read_text()
    assert "Predicted against true" in page and "spectra differ" in page and "ccuracy" not in page


def test_a_curved_response_is_learnt_and_an_unseen_change_is_owned_up_to(workdir):
    results = helpers.results(workdir)
    like = results["targets"][0]
    assert like["rmse"] < 0.25 * like["rmse_of_mean"] and like["trusted"] and like["coverage"] > 85
    assert 1 < like["expected_rmse"] / like["rmse"] < 2
    table = result_table.table(results)
    assert "cannot be told from a real change" in table and "grown's own labels contradict" in table


def test_predict_ask_and_teach_take_numbers(workdir, root, tmp_path, capsys):
    flags, truth = [f"--workdir={workdir}", "--domain=grown"], sensors(2, factor=1.8).label

    def predicted(*more):
        capsys.readouterr()
        predict.main([*flags, *more, str(root / "grown.csv")])
        found = pd.read_csv(io.StringIO(capsys.readouterr().out))
        assert list(found) == ["path", "value", "low", "high"]
        return found

    teach.main([*flags, f"--mean={truth.mean()}"])
    assert predicted().value.mean() == pytest.approx(truth.mean(), rel=1e-3)
    ask.main(flags)
    names = [row["path"] for row in csv.DictReader(io.StringIO(capsys.readouterr().out))]
    labels = [truth[int(name.rpartition(":")[2]) - 1] for name in names]
    sheet = pd.DataFrame({"path": names, "label": ["lots", *labels[1:]]})
    sheet.to_csv(tmp_path / "sheet.csv", index=False)
    with pytest.raises(UserError, match=r"'lots', the label of .* is not a number"):
        teach.main([*flags, f"--labels={tmp_path / 'sheet.csv'}"])
    sheet.assign(label=labels).to_csv(tmp_path / "sheet.csv", index=False, sep=";", decimal=",")
    teach.main([*flags, f"--labels={tmp_path / 'sheet.csv'}"])
    found = predicted()
    assert rmse(found.value, truth) < rmse(predicted("--stage=0").value, truth) / 3
    assert 0.85 < truth.between(found.low, found.high).mean() < 0.999
    assert helpers.results(workdir)["targets"][1]["taught"]["labels"] == 20
    for command, flag in (teach, "--mix=a:1"), (teach, "--mean=inf"), (predict, "--probabilities"):
        with pytest.raises(UserError, match="number"):
            command.main([*flags, flag, *[str(root / "grown.csv")] * (command is predict)])


def test_the_export_gives_the_values_and_their_ranges(workdir, tmp_path):
    model, table = fruda_jax.load_model(workdir, "like"), sensors(5, 7).drop(columns="label")
    model.export(tmp_path)
    program = jax.export.deserialize(bytearray((tmp_path / "model.jaxexport").read_bytes()))
    found = program.call(table[sorted(table)].to_numpy(np.float32))
    np.testing.assert_allclose(found, np.c_[model.predict(table), model.predict_range(table)], 1e-4)


@pytest.mark.slow
def test_packets_carry_a_regressor_with_noise_and_without(workdir, root, tmp_path):
    exact = {"privacy.epsilon": "none"}
    fruda_jax.share_model(workdir, tmp_path / "exact.json", site="lab", overrides=exact)
    by_file = fruda_jax.adapt_model(tmp_path / "a", tmp_path / "exact.json", data=root / "like.csv")
    assert by_file["mean_rmse"] == pytest.approx(
        helpers.results(workdir)["targets"][0]["rmse"], 1e-4
    )

    fruda_jax.share_model(tmp_path / "a", tmp_path / "like.json")
    fruda_jax.share_model(tmp_path / "b", tmp_path / "lab.json", data=sensors(7, 3000))
    for name in "like", "lab":
        path = tmp_path / f"{name}.json"
        assert "to have an error of" in fruda_jax.describe_packet(path)
        (target,) = fruda_jax.adapt_model(tmp_path / name, path, data=sensors(3))["targets"]
        assert target["rmse"] < 0.45 * target["rmse_of_mean"] and target["coverage"] > 75

    packet = json.loads((tmp_path / "lab.json").read_text())
    packet["model"]["classifier"]["label"][3] = 0.0
    (tmp_path / "bad.json").write_text(json.dumps(packet))
    with pytest.raises(UserError, match="impossible scale for its labels"):
        fruda_jax.describe_packet(tmp_path / "bad.json")


@pytest.mark.parametrize("epsilon", ["none", "auto"])
def test_labels_that_no_column_tells_are_not_trusted(tmp_path, epsilon):
    table = sensors(0, 300).assign(label=sensors(9, 300).label)
    data = {"lab": table, "clinic": sensors(1, 100).drop(columns="label")}
    results = fruda_jax.run(tmp_path, data=data, overrides={"privacy.epsilon": epsilon})
    assert not (results["source"]["trusted"] or results["targets"][0]["trusted"])
    assert "no model is trusted" in result_table.table(results)


def test_a_hub_gives_what_one_process_does(workdir, root, tmp_path):
    with Hub(tmp_path) as hub, Federation(hub, root) as sites:
        sites.start("lab", data="lab.csv", role="source").results()
        target = sites.target("like", data="like.csv")
    assert target["rmse"] == pytest.approx(helpers.results(workdir)["targets"][0]["rmse"])


def test_small_images_and_the_paper_are_refused_by_name(tmp_path):
    images = np.zeros((40, 16, 16), np.uint8) + np.arange(40, dtype=np.uint8)[:, None, None]
    with pytest.raises(UserError, match="regression is not supported on small images"):
        fruda_jax.run(tmp_path, data={"a": (images, np.arange(40) / 3), "b": images})
    with pytest.raises(UserError, match="regression is not supported with the preset `paper`"):
        fruda_jax.run(tmp_path, config="folders:paper", data={"a": sensors(0), "b": sensors(1)})


@pytest.mark.slow
def test_series_and_listed_photographs_take_numbers_too(tmp_path):
    rng = np.random.default_rng(0)
    paces = rng.uniform(0.3, 1.2, (2, 120))
    waves = np.sin(np.arange(48) * paces[..., None] + rng.uniform(0, 6, (2, 120, 1)))[..., None]
    data = {name: ArrayData(waves[at], paces[at]) for at, name in enumerate("ab")}
    results = fruda_jax.run(tmp_path / "series", data=data)
    assert results["mean_rmse"] < 0.2 * results["mean_rmse_of_mean"]

    for name in "ab":
        (folder := tmp_path / "photos" / name).mkdir(parents=True)
        shades = rng.permutation(60) * 4
        for at, shade in enumerate(shades.tolist()):
            Image.new("RGB", (80, 80), (shade, 90, 255 - shade)).save(folder / f"{at}.png")
        listed = {"file": [f"{at}.png" for at in range(60)], "label": shades / 7}
        pd.DataFrame(listed).to_csv(folder / "labels.csv", index=False)
    fields = {"data.backbone": tiny.write(tmp_path / "net", "dinov2"), "data.image_size": tiny.SIDE}
    fields |= {"data.root": tmp_path / "photos", "domains": "a,b", "data.kind": "photos"}
    results = fruda_jax.run(tmp_path / "run", overrides=fields)
    assert results["mean_rmse"] < 0.2 * results["mean_rmse_of_mean"]


def test_the_estimator_withstands_wild_values_and_learns_another_unit():
    (x, y), (new, truth) = spectra(0), spectra(1)
    x[3, 7], y[5], new[0, 9] = 1e7, 1e5, -1e9
    with pytest.warns(fruda_jax.DataWarning, match="far from all others"):
        fitted = pickle.loads(pickle.dumps(SiteRegressor().fit(x, y, targets={"field": new})))
    assert rmse(fitted.predict(new), truth) < 0.9 and fitted.score(new[1:], truth[1:]) > 0.85
    fitted.teach(new, {row: 3 * truth[row] for row in fitted.ask(new)})
    assert fitted.score(new[1:], 3 * truth[1:]) > 0.95 and fitted.expected_rmse_["field"] < 1
    assert fitted.predict_range(new).shape == (150, 2)
    with pytest.raises(ValueError, match="'inf' in row 2"):
        SiteRegressor().fit(x, np.where(np.arange(150) == 2, np.inf, y))


@pytest.mark.usefixtures("seeded_noise")
def test_labels_far_from_zero_keep_their_digits(tmp_path, capsys):
    def far(seed):
        table = sensors(seed, 2000)
        return table.assign(label=1.7e9 + 40 * table.flow + 5 * table.hum)

    far(1).to_csv(tmp_path / "field.csv", index=False)
    fruda_jax.share_model(tmp_path / "lab", tmp_path / "lab.json", data=far(0), site="lab")
    by_file = fruda_jax.adapt_model(tmp_path / "a", tmp_path / "lab.json", data=far(1))
    together = fruda_jax.run(tmp_path / "b", data={"lab": far(0), "field": far(1)})
    assert by_file["mean_rmse"] < 15 and together["mean_rmse"] < 4
    predict.main([f"--workdir={tmp_path / 'b'}", "--domain=field", str(tmp_path / "field.csv")])
    assert rmse(pd.read_csv(io.StringIO(capsys.readouterr().out)).value, far(1).label) < 4


@pytest.mark.usefixtures("seeded_noise")
@pytest.mark.parametrize("least", [0.5, 2])
def test_a_packet_of_labels_that_are_mostly_zero_knows_its_error(tmp_path, least):
    def claims(seed):
        table = sensors(seed, 2000)
        return table.assign(label=40 * table.label * (table.flow + table.hum > least))

    fruda_jax.share_model(tmp_path / "lab", tmp_path / "lab.json", data=claims(0), site="lab")
    (site,) = fruda_jax.adapt_model(tmp_path / "a", tmp_path / "lab.json", data=claims(1))[
        "targets"
    ]
    assert 0.5 < site["expected_rmse"] / site["rmse"] < 2


def test_a_mean_that_must_be_in_another_unit_is_questioned(workdir):
    with pytest.raises(UserError, match=r"the mean is 2060.*Check that the mean is in the unit"):
        fruda_jax.load_model(workdir, "like").teach(mean=2060)
    assert not (workdir / "nodes/like/taught").exists()
