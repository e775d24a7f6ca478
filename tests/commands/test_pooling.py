"""Several sites with labels make one model: by file, in one run, and in the estimators."""

import shutil

import numpy as np
import onnxruntime
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.metrics import roc_auc_score

import fruda_jax
from fruda_jax import ArrayData, SiteAdapter, SiteRegressor, load_model, report
from fruda_jax.privacy.packet import Packet
from fruda_jax.runs.records import Post
from fruda_jax.runs.result_table import table
from tests import helpers
from tests.cohorts import HORIZON, cohort, true_risk

EXACT, OWN = {"privacy.epsilon": "none"}, {"use_target_labels": True}
SLOPES = np.linspace(0.2, 0.6, 12) * np.resize([1, -1], 12)


def patients(seed, count=100, intercept=-0.5, slopes=SLOPES):
    """Twelve weak signs, too many for one site's labels."""
    rng = np.random.default_rng(seed)
    values, ward = rng.normal(size=(count, 12)), rng.choice(["north", "south", "east"], count)
    logits = values @ slopes + 0.8 * (ward == "south") + intercept
    rows = pd.DataFrame(50 + 8 * values, columns=[f"x{at}" for at in range(12)]).round(1)
    return rows.assign(ward=ward, label=np.where(rng.random(count) < expit(logits), "ill", "well"))


SITES = {name: patients(at) for at, name in enumerate("abcde")}
FIELD, LATER = patients(7, 200), patients(8, 4000)


def shared(folder, name, rows, fields=EXACT):
    fields = {"data.test_fraction": 0} | fields
    fruda_jax.share_model(
        folder / name, folder / f"{name}.json", data=rows, site=name, overrides=fields
    )
    return folder / f"{name}.json"


@pytest.fixture(scope="module")
def packets(tmp_path_factory):
    folder = tmp_path_factory.mktemp("packets")
    return {name: shared(folder, name, rows) for name, rows in SITES.items()}


def adapted(folder, files, rows=FIELD, site="field", **fields):
    shutil.rmtree(folder / "adapted", ignore_errors=True)
    results = fruda_jax.adapt_model(
        folder / "adapted", files, data=rows, site=site, overrides=fields
    )
    return results["targets"][0], load_model(folder / "adapted", site)


def area(model, rows=LATER):
    return 100 * roc_auc_score(
        rows.label == "ill", model.probabilities(rows)[:, model.classes.index("ill")]
    )


def weights(site):
    return {share["site"]: share["weight"] for share in site["pool"]}


@pytest.mark.slow
def test_the_pool_is_as_good_as_the_pooled_rows(packets, tmp_path):
    site, model = adapted(tmp_path, packets.values())
    alone = np.mean(
        [area(load_model(path.with_suffix(""), name)) for name, path in packets.items()]
    )
    rows = pd.concat(SITES.values())
    together = SiteAdapter().fit(rows.drop(columns="label"), rows.label).predict_proba(LATER)[:, 0]
    assert area(model) > max(alone + 3, 100 * roc_auc_score(LATER.label == "ill", together) - 0.5)
    assert (
        sum(weights(site).values()) == pytest.approx(1, abs=1e-3)
        and min(weights(site).values()) > 0.1
    )
    assert site["collaborator"] in packets and site["trusted"]
    assert f"{site['collaborator']} + 4" in table(helpers.results(tmp_path / "adapted"))
    backwards = adapted(tmp_path, [*packets.values()][::-1])[1]
    np.testing.assert_array_equal(backwards.probabilities(LATER), model.probabilities(LATER))


def test_it_is_one_model_for_every_command(packets, tmp_path, seeded_noise):
    _, model = adapted(tmp_path, packets.values())
    model.export(tmp_path / "model")
    session = onnxruntime.InferenceSession(tmp_path / "model/model.onnx")
    columns = {c: FIELD[[c]].to_numpy(object if c == "ward" else "f4") for c in FIELD.columns[:-1]}
    np.testing.assert_allclose(
        session.run(["probabilities"], columns)[0], model.probabilities(FIELD), atol=1e-5
    )
    # Neighbouring slopes differ by less than their error, so any of the larger half may lead.
    assert model.explain()[0]["column"] in ("ward", *(f"x{at}" for at in range(6, 12)))
    for epsilon, loss in ("none", 1), (8, 2):
        fields = {"privacy.epsilon": epsilon}
        fruda_jax.share_model(
            tmp_path / "adapted", tmp_path / "on.json", data=FIELD, overrides=fields
        )
        assert (
            area(adapted(tmp_path / "next", tmp_path / "on.json", patients(9), "next")[1])
            > area(model) - loss
        )
    assert model.teach(data=FIELD, mix={"ill": 0.2}).probabilities(FIELD)[
        :, 0
    ].mean() == pytest.approx(0.2, abs=0.01)
    report.main([f"--workdir={tmp_path / 'adapted'}"])
    assert "Whose labels" in (tmp_path / "adapted/report.html").read_text()


@pytest.mark.slow
def test_a_member_weighs_by_its_size_and_its_noise(packets, tmp_path, seeded_noise):
    more = (
        shared(tmp_path, "large", patients(20, 3000)),
        shared(tmp_path, "noisy", patients(21, 200), {"privacy.epsilon": 2}),
    )
    found = weights(adapted(tmp_path, [packets["a"], *more])[0])
    assert found["large"] > found["a"] > found["noisy"] and found["large"] < 3 * found["a"]


@pytest.mark.slow
def test_packets_that_were_made_apart_still_combine(packets, tmp_path):
    odd = {
        "b": SITES["b"].assign(x11=SITES["b"].x11 * 18, x10=SITES["b"].x10 * 1.8 + 320),
        "c": SITES["c"].drop(columns=["x0", "x9"]).rename(columns=str.upper),
        "d": SITES["d"].assign(
            ward=SITES["d"].ward.replace({"east": "west"}).str.title(),
            label=SITES["d"].label.str.upper(),
        ),
    }
    files = packets | {name: shared(tmp_path, name, rows) for name, rows in odd.items()}
    usual, (site, model) = (
        area(adapted(tmp_path, packets.values())[1]),
        adapted(tmp_path, files.values()),
    )
    assert min(weights(site).values()) > 0.1 and area(model) > usual - 0.7 and site["trusted"]


@pytest.mark.parametrize("fault", ["swapped", "poisoned"])
def test_a_packet_that_disagrees_with_the_rest_is_named_and_left_out(packets, tmp_path, fault):
    rows = patients(30, 2000, slopes=-SLOPES if fault == "swapped" else 9 * np.abs(SLOPES))
    site, model = adapted(tmp_path, [shared(tmp_path, "bad", rows), *packets.values()])
    assert (
        weights(site)["bad"] == 0
        and area(model) > area(adapted(tmp_path / "b", packets.values())[1]) - 0.3
    )
    assert "bad is left out of the pool" in table(helpers.results(tmp_path / "adapted"))


def test_of_two_that_contradict_each_other_one_is_used_and_that_is_said(tmp_path):
    files = [
        shared(tmp_path, n, patients(at, 600, slopes=s * SLOPES))
        for at, (n, s) in enumerate([("p", 1), ("q", -1)])
    ]
    site, _ = adapted(tmp_path, files)
    assert weights(site) == {"p": 0, "q": 0} and site["collaborator"] in "pq"


def test_no_sites_labels_count_twice(packets, tmp_path, seeded_noise):
    three = [packets[name] for name in "abc"]
    adapted(tmp_path / "via", packets["a"], patients(9), "via")
    fruda_jax.share_model(
        tmp_path / "via/adapted", tmp_path / "via.json", data=patients(9), overrides=EXACT
    )
    shutil.copytree(packets["b"].with_suffix(""), tmp_path / "b")
    again = shared(tmp_path, "b", SITES["b"], {"privacy.epsilon": 8})
    site, _ = adapted(tmp_path, [*three, tmp_path / "via.json", again, packets["c"]])
    assert {name for name, weight in weights(site).items() if weight} == {"a", "b", "c"}
    site, _ = adapted(tmp_path, three, SITES["a"], "a", **OWN)  # its own packet is among them
    assert {name for name, weight in weights(site).items() if weight} == {"b", "c"}


def test_a_site_keeps_its_own_rate_and_says_that_joining_helped(packets, tmp_path):
    own, later = patients(40, 150, -2.5), patients(41, 4000, -2.5)
    site, model = adapted(tmp_path, packets.values(), ArrayData(own, None, later), **OWN)
    joined = site["joined"]
    assert joined["model"] != "own" and joined["log_loss"].keys() == {"pooled", "own", "combined"}
    assert (
        joined["log_loss"][joined["model"]] < joined["log_loss"]["own"]
        and joined["helped"] is not False
    )
    assert model.probabilities(own)[:, 0].mean() == pytest.approx(
        np.mean(own.label == "ill"), abs=0.015
    )
    assert site["taught"]["labels"] == 150 and site["auc"] > 78 and site["trusted"]


def test_a_site_that_is_unlike_the_others_finds_that_out(packets, tmp_path):
    own, later = (
        patients(seed, count, slopes=2 * SLOPES[::-1]) for seed, count in ((42, 400), (43, 3000))
    )
    site, model = adapted(tmp_path, packets.values(), own, **OWN)
    alone = load_model(shared(tmp_path, "alone", own).with_suffix(""), "alone")
    assert area(model, later) > area(alone, later) - 0.5 and not site["joined"]["helped"]


def test_ocs_keeps_one_collaborator(tmp_path):
    fields = {"labelled": "b,c", "selection.method": "ocs"}
    data = {name: SITES[name] for name in "abc"} | {"field": FIELD}
    assert fruda_jax.run(tmp_path, data=data, overrides=fields)["targets"][-1]["pool"] == []


@pytest.mark.parametrize("epsilon", ["none", pytest.param(8, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_one_run_gives_what_files_give(packets, tmp_path, epsilon, seeded_noise):
    fields = OWN | {"labelled": "b,c,d,e", "data.test_fraction": 0, "privacy.epsilon": epsilon}
    data = SITES | {"field": FIELD.drop(columns="label")}
    results = fruda_jax.run(tmp_path / "run", data=data, overrides=fields)
    assert results["source"]["joined"] and all(own["joined"] for own in results["targets"][:4])
    assert {(e["sender"], e["receiver"]) for e in results["ledger"]} >= {("e", "a"), ("a", "e")}
    assert fruda_jax.run(tmp_path / "run", data=data, overrides=fields) == results
    for name, own in ("field", {}), ("a", OWN), ("d", OWN):
        by_file = adapted(
            tmp_path, [p for n, p in packets.items() if n != name], data[name], name, **own
        )[1]
        assert area(load_model(tmp_path / "run", name)) == pytest.approx(
            area(by_file), abs=0.3 if epsilon == "none" else 4
        )


@pytest.mark.slow
def test_the_estimators_pool_too():
    sites = {name: (rows.drop(columns="label"), rows.label) for name, rows in SITES.items()}
    targets = {name: own for name, own in sites.items() if name != "a"} | {
        "field": FIELD.drop(columns="label")
    }
    with pytest.raises(ValueError, match="name the site in overrides"):
        SiteAdapter().fit(*sites["a"], targets=targets)
    adapter = SiteAdapter(overrides=OWN | {"labelled": "b,c,d,e"}).fit(*sites["a"], targets=targets)
    alone = SiteAdapter().fit(*sites["a"]).predict_proba(LATER)[:, 0]
    for site in "source", "b", "field":
        areas = (
            roc_auc_score(LATER.label == "ill", own)
            for own in (adapter.predict_proba(LATER, site)[:, 0], alone)
        )
        assert next(areas) > next(areas) + 0.005


def amounts(seed, count=40, offset=0.0):
    rows = patients(seed, count).drop(columns="ward")
    noise = np.random.default_rng([seed, 1]).normal(size=count)
    return rows.assign(label=100 + offset + (rows.iloc[:, :12] - 50) @ SLOPES / 8 + 1.5 * noise)


@pytest.mark.slow
def test_numbers_are_pooled_in_their_unit(tmp_path):
    files, later = [shared(tmp_path, f"s{at}", amounts(at)) for at in range(6)], amounts(9, 2000)

    def error(model, rows=later):
        return float(np.sqrt(np.mean(np.square(model.predict(rows) - rows.label))))

    alone = np.mean([error(load_model(path.with_suffix(""), path.stem)) for path in files])
    assert error(adapted(tmp_path, files, amounts(10, 200))[1]) < min(1.7, 0.92 * alone)
    site, model = adapted(tmp_path, files, amounts(11, 60, 3.0), **OWN)
    assert error(model, amounts(9, 2000, 3.0)) < 1.75 and site["joined"]["model"] != "own"
    assert model.expected_rmse == pytest.approx(1.6, rel=0.25)
    targets = {"b": (amounts(1).iloc[:, :-1], amounts(1).label), "c": later.iloc[:, :-1]}
    regressor = SiteRegressor(overrides={"labelled": "b"}).fit(
        amounts(0).iloc[:, :-1], amounts(0).label, targets
    )
    assert len(regressor.models_["c"]._record.pool) == 2


@pytest.mark.slow
def test_horizons_are_pooled_and_a_member_allows_for_its_censoring(tmp_path):
    files = [shared(tmp_path, f"s{at}", cohort(at, 150), EXACT | HORIZON) for at in range(4)]
    own = cohort(5, 1500, usual_stay=300)
    site, model = adapted(tmp_path, files, own, **OWN)
    assert len(site["pool"]) == 4 and site["joined"]
    assert model.probabilities(own)[:, 0].mean() == pytest.approx(true_risk(own).mean(), abs=0.035)


@pytest.mark.slow
def test_a_class_that_one_member_lacks_and_a_hidden_layer_are_pooled(tmp_path):
    def rings(seed, classes):
        rng = np.random.default_rng(seed)
        labels, angles = rng.choice(classes, 400), rng.uniform(0, 6.3, 400)
        radii = 1 + 2 * labels + 0.25 * rng.normal(size=400)
        return np.c_[np.cos(angles), np.sin(angles)] * radii[:, None], labels

    files = [
        shared(tmp_path, f"s{at}", rings(at, own))
        for at, own in enumerate([[0, 1, 2], [0, 1], [0, 1, 2]])
    ]
    assert "hidden" in Packet.read(files[0]).model.classifier
    site, _ = adapted(tmp_path, files, rings(9, [0, 1, 2]))
    assert min(weights(site).values()) > 0
    # No Gaussian describes a ring, so a third of the draws fall to about 75, and must be flagged.
    assert site["accuracy"] > (93 if site["trusted"] else 100 * 2 / 3)


@pytest.mark.slow
def test_luck_does_not_win(shared_data, tmp_path):
    """Noise has flattered one of these four packets, which expects 85% of itself."""
    folder = shared_data("../cases/lucky_packet")
    fields = {"data.test_fraction": 0}
    rows = pd.read_csv(shared_data("more_sites/stroke") / "italy.csv")
    site, _ = adapted(tmp_path, sorted(folder.glob("*.json")), rows, **fields)
    assert site["expected_range"][0] < site["accuracy"] < site["expected_range"][1]
    assert max(weights(site).values()) < 0.4 and site["expected_auc"] < site["auc"] + 3
    site, _ = adapted(tmp_path, folder / "netherlands.json", rows, **fields)
    assert site["expected_range"][0] < site["accuracy"] and site["expected_accuracy"] < 80


@pytest.mark.slow
def test_members_pool_alike_on_any_number_of_processes(tmp_path):
    root = helpers.write_tables(tmp_path / "data", {"a": 0, "b": 0.4, "c": 0.8})
    fields = {"adapt__moves": "auto", "labelled": "b", "use_target_labels": True}
    for count in 1, 2:
        given = helpers.flags(root, tmp_path / str(count), "a,b,c", **fields)
        helpers.command(*given, f"--processes={count}")
    one, two = (helpers.results(tmp_path / count) for count in "12")
    assert one["source"]["joined"] and one == two


def test_a_lead_over_guessing_is_doubted_less_where_there_are_many_classes():
    """Ten classes at 89% are no fluke of a noise of 8 points, but two at 70% may well be."""
    many, two = (
        Post("a", 0, expected_accuracy=figure, class_prior=[1 / n] * n, accuracy_error=0.08)
        for figure, n in ((89.0, 10), (70.0, 2))
    )
    assert 0.86 < many.believed_accuracy < 0.89 and 0.6 < two.believed_accuracy < 0.67
