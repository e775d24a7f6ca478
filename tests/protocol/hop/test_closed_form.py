"""The default method on tables, from end to end."""

import numpy as np
import pytest

import fruda_jax
from fruda_jax import ArrayData, load_model, report
from tests.helpers import weights

CENTRES = 4 * np.eye(4, 6)


def site(seed, shift=0.0, gain=1.0, count=500, mix=(1, 1, 1, 0), centres=CENTRES):
    rng = np.random.default_rng(seed)
    labels = rng.choice(len(mix), count, p=np.divide(mix, sum(mix)))
    return np.float32(gain * (centres[labels] + rng.normal(size=(count, 6))) + shift), labels


def run(workdir, data, **overrides):
    fields = {name.replace("__", "."): value for name, value in overrides.items()}
    results = fruda_jax.run(workdir, data=data, overrides={"data.test_fraction": 0} | fields)
    return {target["name"]: target for target in results["targets"]}, results


SITES = {
    "lab": site(0),
    "drifted": site(1, shift=np.array([5, -3, 0, 2, 2, 2]), gain=1.5),
    "skewed": site(2, mix=(20, 3, 0, 0)),
    "noise": site(3, centres=0 * CENTRES),
    "tiny": site(4, count=6),
}


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    workdir = tmp_path_factory.mktemp("closed")
    return *run(workdir, SITES), workdir


def test_a_drifted_site_is_mended_and_a_skewed_one_left_alone(done):
    drifted, skewed = done[0]["drifted"], done[0]["skewed"]
    assert drifted["accuracy_unadapted"] < 75 < 95 < drifted["accuracy"]
    assert skewed["accuracy"] > max(97, skewed["accuracy_unadapted"] - 1)
    assert drifted["shifted_columns"][0]["column"] == "1"
    for target in drifted, skewed:
        low, high = target["expected_range"]
        assert target["trusted"] and low <= target["accuracy"] <= high + 1


def test_a_site_of_noise_is_flagged(done):
    assert not done[0]["noise"]["trusted"]
    assert done[0]["noise"]["expected_accuracy"] < done[0]["drifted"]["expected_accuracy"] - 10


@pytest.mark.parametrize("shift", [1, 2, -2])
def test_an_offset_along_the_classes_is_not_taken_for_skew(tmp_path, shift):
    options = {"mix": (1, 1), "centres": np.array([[0] * 6, [3, 3, 0, 0, 0, 0]])}
    targets, _ = run(tmp_path, {"a": site(0, **options), "b": site(1, shift, **options)})
    assert targets["b"]["accuracy"] > 94


@pytest.mark.parametrize("seed", range(4))
def test_sites_of_a_few_repeated_rows_get_a_model(tmp_path, seed):
    rng = np.random.default_rng(seed)
    rows = np.float32(rng.normal(size=(3, 6)) * 10.0 ** rng.integers(-3, 4, 6))
    labels = rng.integers(3, size=150)
    data = {
        "lab": (rows[labels], labels),
        "same": (rows[labels[:100]], labels[:100]),
        "two": (rows[labels % 2], labels % 2),
        "one": (rows[0 * labels], 0 * labels),
    }
    targets, _ = run(tmp_path, data)
    assert targets["same"]["accuracy"] == targets["one"]["accuracy"] == 100
    # In about one draw of twenty, a move takes the absent class for a shift, and that is flagged.
    assert targets["two"]["accuracy"] == 100 or not targets["two"]["trusted"]


def test_the_result_labels_one_sample_as_it_labels_all(done):
    model, (inputs, labels) = load_model(done[2], "drifted"), SITES["drifted"]
    predicted = np.array(model.predict(inputs), int)
    assert 100 * np.mean(predicted == labels) == pytest.approx(done[0]["drifted"]["accuracy"])
    assert [int(model.predict(inputs[[row]])[0]) for row in range(5)] == predicted[:5].tolist()


def test_a_site_that_the_source_serves_well_calls_no_one_else(tmp_path):
    data = {name: site(seed, shift=seed / 10) for seed, name in enumerate("abcd")}
    _, results = run(tmp_path, data | {"noise": SITES["noise"]})
    calls = {(e["sender"], e["receiver"]) for e in results["ledger"] if e["kind"] == "request"}
    assert {callee for caller, callee in calls if caller != "noise"} == {"a"}
    assert len({callee for caller, callee in calls if caller == "noise"}) > 1


def test_only_models_and_profiles_cross_and_nothing_from_a_tiny_site(done):
    ledger = done[1]["ledger"]
    assert {entry["kind"] for entry in ledger} == {"request", "model", "profile"}
    assert {entry["kind"] for entry in ledger if entry["sender"] == "tiny"} == {"request"}
    assert done[0]["tiny"]["accuracy"] > 80


def test_target_labels_change_no_weight_and_no_estimate(done, tmp_path):
    data = {name: ArrayData(pair[0]) for name, pair in SITES.items()} | {"lab": SITES["lab"]}
    targets, _ = run(tmp_path, data)
    assert weights(tmp_path) == weights(done[2])
    assert all(t["expected_range"] == done[0][n]["expected_range"] for n, t in targets.items())


def test_the_report_leads_with_the_estimates_and_gives_its_advice_once(done):
    report.main([f"--workdir={done[2]}"])
    page = (done[2] / "report.html").read_text()
    assert page.index("expected, %") < page.index("<h2>")
    assert page.count("own labels refute the model") == 1
    assert "How each site differs" in page and "What each move contributed" in page


def test_a_source_at_chance_makes_no_site_trusted(tmp_path):
    targets, results = run(tmp_path, {"a": SITES["noise"], "b": SITES["lab"]})
    assert not results["source"]["trusted"] and not targets["b"]["trusted"]
    assert targets["b"]["expected_accuracy"] < 50


@pytest.mark.slow
@pytest.mark.parametrize("moves", ["columns", "all"])
def test_one_switch_chooses_the_moves(tmp_path, moves):
    data = {name: SITES[name] for name in ("lab", "drifted")}
    targets, results = run(tmp_path, data, adapt__moves=moves, adapt__steps=64)
    kinds = {entry["kind"] for entry in results["ledger"]}
    assert ("discriminator_gradient" in kinds) == (moves == "all")
    assert (len(targets["drifted"]["moves"]) == 1) == (moves == "columns")
    assert targets["drifted"]["accuracy"] > 90


def test_labelled_sites_pool_their_classes(tmp_path):
    data = {
        "lab": SITES["lab"],
        "field": site(5, 0.3, mix=(1, 1, 1, 1)),
        "lab2": site(6, -0.3, mix=(0, 1, 1, 1)),
    }
    targets, results = run(tmp_path, data, labelled="lab2")
    assert results["mean_accuracy"] == targets["field"]["accuracy"] > 95
    assert len(load_model(tmp_path, "field").classes) == 4


def test_a_few_wild_rows_do_no_harm_to_the_others(tmp_path):
    features, labels = site(1)
    is_wild = np.arange(500) % 12 == 0
    features[is_wild, 0] = 500 * np.random.default_rng(0).random(is_wild.sum())
    with pytest.warns(fruda_jax.DataWarning, match="the rows 0, 12, 24"):
        run(tmp_path, {"lab": site(0), "field": (features, labels)})
    predicted = np.array(load_model(tmp_path, "field").predict(features), int)
    assert np.mean((predicted == labels)[~is_wild]) > 0.98


@pytest.mark.slow
def test_a_slight_shift_of_a_wide_table_does_not_give_all_rows_one_class(tmp_path):
    def wide(seed, shift):
        labels = np.arange(300) % 2
        noise = np.random.default_rng(seed).normal(size=(300, 1500))
        return np.float32(noise + 0.14 * labels[:, None] + shift), labels

    found = run(tmp_path, {"lab": wide(0, 0), "field": wide(1, 0.3)})[0]["field"]
    assert found["accuracy"] > 90 > 55 > found["accuracy_unadapted"]
