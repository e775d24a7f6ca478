import csv
import io
import json
import re
import shutil

import numpy as np
import pytest

import fruda_jax
from fruda_jax import (
    ArrayData,
    SiteAdapter,
    UserError,
    adapt,
    ask,
    inspect,
    predict,
    report,
    share,
    teach,
)
from fruda_jax.privacy import budget
from tests import helpers
from tests.data.comparison.test_readings import vessels
from tests.data.comparison.wards import ward
from tests.privacy.test_guarantee import waves, wide

EXACT = {"privacy.epsilon": "none"}
pytestmark = pytest.mark.usefixtures("seeded_noise")


@pytest.fixture
def wards(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for seed, name in enumerate(["lab", "clinic", "ward"]):
        table = ward(seed, 600)
        table.assign(temp=table.temp + 0.3 * seed).to_csv(f"{name}.csv", index=False)
    return tmp_path


def privacy(path):
    return json.loads(path.read_text())["privacy"]


def adapted(workdir, packets, data, **options):
    (target,) = fruda_jax.adapt_model(workdir, packets, data=data, **options)["targets"]
    return target


def test_two_hospitals_go_from_files_to_a_taught_model(wards, capsys):
    share.main(["--data=lab.csv", "--workdir=a", "--out=lab.json"])
    inspect.main(["--packet=lab.json"])
    said = " ".join(capsys.readouterr().out.split())
    assert f"epsilon = {privacy(wards / 'lab.json')['epsilon']:g} " in said
    assert "values of sex: Female, Male" in said and "no meaningful" not in said

    shutil.move("lab.csv", "gone.csv")
    adapt.main(["--packet=lab.json", "--data=clinic.csv", "--workdir=b"])
    (target,) = helpers.results(wards / "b")["targets"]
    assert (target["name"], target["collaborator"], target["trusted"]) == ("clinic", "lab", True)
    assert target["accuracy"] > 92 and target["bytes"] == (wards / "lab.json").stat().st_size
    assert report.main(["--workdir=a"]) == report.main(["--workdir=b"]) == 0
    capsys.readouterr()
    ask.main(["--workdir=b", "--domain=clinic", "--count=5"])
    paths = [row[0] for row in csv.reader(io.StringIO(capsys.readouterr().out))][1:]
    truth = ward(1, 600).label
    rows = [f"{path},{truth[int(path.rpartition(':')[2]) - 1]}" for path in paths]
    (wards / "labels.csv").write_text("\n".join(["path,label", *rows]))
    teach.main(["--workdir=b", "--domain=clinic", "--labels=labels.csv"])
    capsys.readouterr()
    predict.main(["--workdir=b", "--domain=clinic", "clinic.csv"])
    labels = [row["label"] for row in csv.DictReader(io.StringIO(capsys.readouterr().out))]
    assert np.mean(truth == labels) > 0.92


def test_without_noise_files_give_the_one_process_result(wards):
    fields = {"data.root": wards, "domains": "lab,clinic,ward", "selection.method": "previous"}
    expected = fruda_jax.run("alone", overrides=fields)["targets"]
    fruda_jax.share_model("a", "lab.json", data="lab.csv", overrides=EXACT)
    first = adapted("b", "lab.json", "clinic.csv")
    fruda_jax.share_model("b", "clinic.json", overrides=EXACT)
    second = adapted(
        "c", ["lab.json", "clinic.json"], "ward.csv", overrides={"selection.method": "previous"}
    )
    assert helpers.weights(*(wards / name for name in "abc")) == helpers.weights(wards / "alone")
    for key in "collaborator", "accuracy", "expected_accuracy", "expected_range", "trust":
        assert [first[key], second[key]] == [target[key] for target in expected]


def test_a_packet_is_made_once_and_its_budget_adds_up(wards, caplog):
    caplog.set_level("INFO", "fruda_jax")
    flags = ["--data=lab.csv", "--workdir=a", "--config.privacy.epsilon=3"]
    share.main([*flags, "--out=1.json"])
    assert re.search(r"noise costs here: about \d+ points", caplog.text)
    share.main([*flags[:2], "--config.privacy.epsilon=3.0", "--out=2.json"])
    share.main(["--workdir=a", "--out=3.json"])  # not weakened to `auto`
    assert len({(wards / f"{number}.json").read_bytes() for number in "123"}) == 1

    share.main(["--workdir=a", "--out=1.json", "--config.privacy.epsilon=4"])
    total = budget.epsilon_of(budget.rho_of(3, 5e-6) + budget.rho_of(4, 5e-6), 5e-6)
    found = privacy(wards / "1.json")
    assert found["total_epsilon"] == pytest.approx(total, abs=0.011) and 4 < total < 7
    assert (found["packets"], found["total_delta"]) == (2, 1.5e-5)
    assert (
        helpers.results(wards / "a")["source"]["privacy"]["total_epsilon"] == found["total_epsilon"]
    )
    assert "packet number 2" in caplog.text

    share.main(["--workdir=a", "--out=1.json", "--config.privacy.epsilon=none"])
    assert privacy(wards / "1.json")["total_epsilon"] is None
    share.main(["--workdir=a", "--out=1.json"])  # `none` needs the flag every time
    assert privacy(wards / "1.json")["epsilon"] == 4


@pytest.mark.slow
def test_a_chain_follows_a_drift_under_noise(tmp_path):
    fruda_jax.share_model(tmp_path / "0", tmp_path / "0.json", data=helpers.cloud(0, 3000))
    for step in 1, 2, 3:
        data, workdir = helpers.cloud(0.35 * step, 3000), tmp_path / str(step)
        target = adapted(workdir, tmp_path / f"{step - 1}.json", data, site=f"site {step}")
        fruda_jax.share_model(workdir, tmp_path / f"{step}.json", data=data)
    assert privacy(tmp_path / "3.json")["epsilon"] and target["collaborator"] == "site 2"
    assert (
        target["accuracy"]
        > 90
        > 50
        > adapted(tmp_path / "far", tmp_path / "0.json", data)["accuracy"]
    )


@pytest.mark.slow
def test_two_sources_of_one_name_both_count(wards):
    poor = ward(7, 600)
    poor["label"] = poor.label.where(poor.index % 2 == 0, poor.label[::-1].to_numpy())
    for folder, table in {
        "poor": poor.drop(columns="age"),
        "good": ward(0, 600),
        "own": ward(1, 600),
    }.items():
        (wards / folder).mkdir()
        table.to_csv(wards / folder / "data.csv", index=False)
    for folder in "poor", "good":
        fruda_jax.share_model(f"{folder}/run", f"{folder}.json", data=f"{folder}/data.csv")
    target = adapted("run", ["poor.json", "good.json"], "own/data.csv")
    assert target["name"] == "data" and target["accuracy"] > 92
    assert {row["site"] for row in target["pool"] if row["weight"]} == {"data (2)", "data (3)"}
    assert adapted("run", ["poor.json", "good.json"], "own/data.csv") == target
    with pytest.raises(UserError, match="from other packets"):
        adapted("run", "good.json", "own/data.csv")
    assert report.main(["--workdir=run"]) == 0


@pytest.mark.slow
@pytest.mark.parametrize("make", [waves, wide])
def test_series_and_wide_tables_adapt_from_a_noisy_packet(make, tmp_path):
    fruda_jax.share_model(
        tmp_path / "a", tmp_path / "a.json", data=make(0, 500), overrides={"privacy.epsilon": 8}
    )
    target = adapted(tmp_path / "b", tmp_path / "a.json", make(1, 500))
    assert target["accuracy"] > 95 and not target["data_warnings"]


@pytest.mark.slow
def test_noise_does_not_make_a_useless_model_look_good(tmp_path):
    data = ArrayData(wide(0, 300).inputs, np.arange(300) % 2)
    fruda_jax.share_model(tmp_path / "a", tmp_path / "a.json", data=data)
    target = adapted(tmp_path / "b", tmp_path / "a.json", wide(1, 300))
    assert not target["trusted"] and target["expected_accuracy"] < 65


def test_another_unit_and_other_codes_are_still_noticed(wards):
    fruda_jax.share_model("a", "lab.json", data="lab.csv")
    table = ward(1, 600)
    mended = adapted("b", "lab.json", table.assign(glucose=table.glucose / 18.016))
    assert mended["accuracy"] > 92 and [w["column"] for w in mended["data_warnings"]] == ["glucose"]
    coded = adapted("c", "lab.json", table.assign(smoker=table.smoker + 1))
    assert [w["column"] for w in coded["data_warnings"]] == ["smoker"]


@pytest.mark.slow
def test_small_images_travel_without_a_guarantee_and_say_so(tmp_path, caplog):
    def bars(shift):
        rng = np.random.default_rng(shift)
        labels, images = (
            rng.integers(2, size=200),
            rng.integers(40, size=(200, 16, 16), dtype=np.uint8),
        )
        images[labels == 0, 6 + shift], images[labels == 1, :, 6 + shift] = 255, 255
        return images, labels

    few = {"source.steps": 150, "adapt.steps": 64, "model.width": 4, "model.features": 16}
    with pytest.raises(
        UserError, match=r"no guarantee with a trained encoder \(model.encoder=lenet"
    ):
        fruda_jax.share_model(
            tmp_path / "a",
            tmp_path / "a.json",
            data=bars(0),
            overrides=few | {"privacy.epsilon": 3},
        )
    assert not helpers.weights(tmp_path / "a")
    fruda_jax.share_model(tmp_path / "a", tmp_path / "a.json", data=bars(0), overrides=few)
    assert "no privacy guarantee with a trained encoder" in caplog.text
    assert "There is no privacy guarantee" in fruda_jax.describe_packet(tmp_path / "a.json")
    adapted(tmp_path / "b", tmp_path / "a.json", bars(1), site="b", overrides={"adapt.steps": 64})
    fruda_jax.share_model(tmp_path / "b", tmp_path / "b.json", data=bars(1))
    last = adapted(tmp_path / "c", tmp_path / "b.json", bars(2), overrides={"adapt.steps": 64})
    assert last["collaborator"] == "b" and last["accuracy"] > 90


@pytest.mark.parametrize(
    ("fields", "named"),
    [
        ({"adapt.moves": "all"}, "DILS"),
        ({"adapt.moves": "dils"}, "perceptron, which DILS needs"),
        ({"selection.method": "pad"}, "selection.method=pad"),
        ({"selection.method": "ocs", "selection.distance": "critic"}, "selection.distance=critic"),
        *(
            ({"privacy.epsilon": bad}, "privacy.epsilon is")
            for bad in (0, -1, "nan", "inf", "much")
        ),
        ({"privacy.delta": 1}, "privacy.delta"),
    ],
)
def test_a_guarantee_that_cannot_be_given_is_refused_by_name(wards, fields, named):
    with pytest.raises(UserError, match=named):
        fruda_jax.run(
            "run",
            overrides={"data.root": wards, "domains": "lab,ward", "privacy.epsilon": 3} | fields,
        )
    assert not helpers.weights(wards / "run")


def test_a_run_shares_any_of_its_sites_and_passes_on_no_exact_figure(wards):
    fruda_jax.run("run", overrides={"data.root": wards, "domains": "lab,clinic"})
    before = helpers.weights(wards / "run")
    share.main(["--workdir=run", "--domain=clinic", "--out=clinic.json"])
    share.main(["--workdir=run", "--out=lab.json"])
    tasks = [
        json.loads((wards / name).read_text())["task"]
        for name in ("clinic.json", "lab.json", "run/run.json")
    ]
    assert (
        tasks[0] == tasks[1]
        and tasks[0]["preprocessing"]["fills"] != tasks[2]["preprocessing"]["fills"]
    )
    assert adapted("c", "clinic.json", "ward.csv")["accuracy"] > 90
    assert helpers.weights(wards / "run") == before
    with pytest.raises(UserError, match=r"only privacy.\* can be set now"):
        share.main(["--workdir=run", "--out=lab.json", "--config.data.ignore=age"])
    with pytest.raises(UserError, match="exists, and is not a packet"):
        share.main(["--workdir=run", "--out=lab.csv"])


@pytest.mark.slow
def test_a_run_under_noise_hides_a_rare_class_from_its_targets(wards):
    table = ward(0, 600)
    table.assign(label=["kuru", *table.label[1:]]).to_csv("lab.csv", index=False)
    fields = {
        "data.root": wards,
        "domains": "lab,clinic,ward",
        "labelled": "clinic",
        "privacy.epsilon": 8,
    }
    results = fruda_jax.run("run", overrides=fields)
    assert results["mean_accuracy"] > 90 and results["source"]["privacy"]["epsilon"] == 8
    assert [len(fruda_jax.load_model("run", name).classes) for name in ("lab", "ward")] == [3, 2]
    assert fruda_jax.run("run", overrides=fields) == results and report.main(["--workdir=run"]) == 0
    with pytest.raises(UserError, match=r"privacy.epsilon was 8.0, is 'none'"):
        fruda_jax.run("run", overrides=fields | EXACT)


def test_the_estimator_keeps_an_output_for_a_hidden_class():
    table, other = ward(0, 600), ward(1, 600)
    labels, inputs = ["kuru", *table.pop("label")[1:]], other.drop(columns="label")
    model = SiteAdapter(overrides={"privacy.epsilon": "auto"}).fit(
        table, labels, targets={"b": inputs}
    )
    assert list(model.classes_) == ["ill", "kuru", "well"]
    assert model.predict_proba(inputs, site="b")[:, 1].max() == 0
    assert np.mean(model.predict(inputs, site="b") == other.label) > 0.92


@pytest.mark.parametrize(
    ("old", "new"), [(",ill", ",sick"), ("Female", "Woman"), ("pulse", "rate")]
)
def test_an_update_that_only_renames_makes_a_packet_with_the_new_names(wards, old, new):
    share.main(["--data=lab.csv", "--workdir=a", "--out=lab.json"])
    (wards / "lab.csv").write_text((wards / "lab.csv").read_text().replace(old, new))
    share.main(["--data=lab.csv", "--workdir=a", "--out=lab.json", "--update"])
    text = (wards / "lab.json").read_text()
    assert f'"{new.strip(",")}"' in text and f'"{old.strip(",")}"' not in text


@pytest.mark.slow
def test_a_known_rate_is_taken_at_once_and_narrows_the_range(wards, capsys):
    for seed, (name, rate) in enumerate({"lab": 0.3, "clinic": 0.1}.items()):
        ward(seed, 1500, rate)[["weight", "age", "label"]].to_csv(f"{name}.csv", index=False)
    share.main(["--data=lab.csv", "--workdir=a", "--out=lab.json"])
    flags = ["--packet=lab.json", "--data=clinic.csv", "--config.data.test_fraction=0"]
    with pytest.raises(UserError, match="sick"):
        adapt.main([*flags, "--workdir=c", "--mix=sick:0.1"])
    assert not (wards / "c").exists()
    adapt.main([*flags, "--workdir=b"])
    assert "clinic's estimate assumes a rate of 'ill'" in capsys.readouterr().out
    adapt.main([*flags, "--workdir=c", "--mix=ill:0.1"])
    blind, told = (helpers.results(wards / name)["targets"][0] for name in "bc")
    assert np.ptp(told["expected_range"]) < min(10, np.ptp(blind["expected_range"]) / 2)
    assert told["expected_accuracy"] == pytest.approx(told["accuracy"], abs=2.5)
    assert len(blind["assumed_rates"]) == 3 and not told["assumed_rates"]


def test_swapped_columns_are_noticed_from_a_noisy_packet(tmp_path):
    fruda_jax.share_model(tmp_path / "a", tmp_path / "a.json", data=vessels(0, 1500))
    field = vessels(1).rename(columns={"front": "side", "side": "front"})
    with pytest.warns(fruda_jax.DataWarning, match="'side' read as 'front'"):
        assert adapted(tmp_path / "b", tmp_path / "a.json", field)["accuracy"] > 95
