"""The whole protocol in one process, on made-up domains whose right answers are known."""

import json

import numpy as np
import pytest

from fruda_jax import ArrayData, UserError, load_model
from fruda_jax.algorithms.self_training import pseudo_labels
from fruda_jax.config.schema import METHODS, OBJECTIVES
from fruda_jax.network.link import Channel
from fruda_jax.protocol import collaborator
from fruda_jax.protocol.hop import adversarial
from tests.helpers import cloud, domain, run, weights

CHAIN = {"a": domain(0), "b": domain(0.4), "c": domain(0.8)}


@pytest.fixture(scope="module")
def chain(tmp_path_factory):
    workdir = tmp_path_factory.mktemp("chain")
    return workdir, run(workdir, CHAIN, selection__shortlist=0)


def test_each_target_adapts_from_its_neighbour(chain):
    b, c = chain[1]["targets"]
    assert (b["collaborator"], c["collaborator"]) == ("a", "b")
    assert c["accuracy_unadapted"] < 75
    assert min(b["accuracy"], c["accuracy"]) > 95
    assert b["trusted"] and c["trusted"]


@pytest.mark.parametrize("method", ["ocs", "expected"])
def test_the_candidate_with_the_least_score_is_taken(tmp_path, method):
    results = run(tmp_path, CHAIN, selection__shortlist=0, selection__method=method, revisit=False)
    (hop,) = results["targets"][1]["hops"]
    a, b = hop["scores"]
    assert b["score"] < a["score"] and hop["collaborator"] == "b"
    bound = np.sqrt(2) * (b["error"] + 2 * b["lipschitz"] * b["distance"])
    assert b["score"] == pytest.approx(
        bound if method == "ocs" else 1 - b["expected_accuracy"] / 100, abs=1e-5
    )


def test_the_stored_model_is_the_one_that_was_scored(chain):
    inputs, labels = cloud(0.8, seed=1)
    predicted = np.array(load_model(chain[0], "c").predict(inputs), int)
    assert 100 * np.mean(predicted == labels) == pytest.approx(chain[1]["targets"][1]["accuracy"])


@pytest.mark.parametrize("scramble", [np.random.default_rng(0).permutation, lambda labels: None])
def test_target_labels_change_no_weight_and_no_choice(chain, tmp_path, scramble):
    data = dict(CHAIN)
    for name in "bc":
        old = CHAIN[name]
        data[name] = ArrayData(
            old.inputs, scramble(old.labels), old.test_inputs, scramble(old.test_labels)
        )
    changed = run(tmp_path, data, selection__shortlist=0)
    assert weights(tmp_path) == weights(chain[0])
    for ours, theirs in zip(changed["targets"], chain[1]["targets"], strict=True):
        assert ours["accuracy"] is None or ours["accuracy"] < 30
        assert (ours["trust"], ours["collaborator"]) == (theirs["trust"], theirs["collaborator"])


def test_a_model_crosses_once_to_each_node(chain):
    sizes = {entry["bytes"] for entry in chain[1]["ledger"] if entry["kind"] == "model"}
    assert len(sizes) == 1  # c both measures a's model and starts with it, yet has one copy


def test_domains_that_join_later_end_as_if_they_had_been_there(chain, tmp_path):
    run(tmp_path, {name: CHAIN[name] for name in "ab"}, selection__shortlist=0)
    finished = (tmp_path / "nodes/b/1/models.msgpack").stat().st_mtime_ns
    assert run(tmp_path, CHAIN, selection__shortlist=0) == chain[1]
    assert weights(tmp_path) == weights(chain[0])
    assert (tmp_path / "nodes/b/1/models.msgpack").stat().st_mtime_ns == finished


@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.slow
def test_replicas_stay_identical_and_the_collaborator_unchanged(
    chain, tmp_path, monkeypatch, objective
):
    ours, theirs, seen = adversarial.dils_round, collaborator.dils_round, {"a": [], "b": []}

    async def at_target(site, side, channels):
        await ours(site, side, channels)
        seen["b"].append(np.asarray(side.replicas["a"].weights).tobytes())

    async def at_collaborator(site, side, channel):
        await theirs(site, side, channel)
        seen["a"].append(np.asarray(side.replica.weights).tobytes())

    monkeypatch.setattr(adversarial, "dils_round", at_target)
    monkeypatch.setattr(collaborator, "dils_round", at_collaborator)
    data = {name: CHAIN[name] for name in "ab"}
    result = run(tmp_path, data, adapt__objective=objective)
    assert seen["a"] == seen["b"] and len(set(seen["a"])) == 32
    assert result["mean_accuracy"] > 95
    assert weights(tmp_path)["nodes/a/0"] == weights(chain[0])["nodes/a/0"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "allowed"),
    {
        "expected": ["a", "b"],
        "ocs": ["b"],
        "none": [None],
        "source": ["a"],
        "random": ["a", "b"],
        "previous": ["b"],
        "pad": ["a", "b"],
        "multi": ["a,b"],
    }.items(),
)
def test_selection_methods_under_the_paper_preset(tmp_path, method, allowed):
    assert method in METHODS
    result = run(tmp_path, CHAIN, "folders:paper", selection__method=method, adapt__steps=64)
    assert result["targets"][1]["collaborator"] in allowed
    assert (result["traffic_bytes"]["selection"] > 0) == (method in ("ocs", "pad"))
    assert (result["traffic_bytes"]["sync"] > 0) == (method != "none")


@pytest.mark.slow
def test_sync_bytes_follow_from_the_discriminators_size(tmp_path):
    size = 32 * 16 + 16 + 16 * 16 + 16 + 16 + 1
    data = {name: CHAIN[name] for name in "ab"}
    paper = run(tmp_path / "paper", data, "folders:paper")["traffic_bytes"]["sync"]
    assert paper == 2 * (256 // 4) * 4 * size
    assert run(tmp_path / "ours", data)["traffic_bytes"]["sync"] < paper / 7


@pytest.mark.slow
@pytest.mark.parametrize("method", ["dils", "features", "fada"])
def test_only_the_named_baselines_send_anything_that_grows_with_the_samples(
    tmp_path, monkeypatch, caplog, method
):
    """A message that held samples or their features would change size with the batch or data."""
    note, sizes = Channel._note, {}

    def spy(channel, entry):
        current.setdefault(entry.kind, set()).add(entry.bytes)
        note(channel, entry)

    monkeypatch.setattr(Channel, "_note", spy)
    for count, batch in (600, 32), (400, 16):
        current = sizes[count] = {}
        data = {
            name: domain(drift, count=count)
            for name, drift in zip("abc", (0, 0.4, 0.8), strict=True)
        }
        options = {"sync__method": method, "adapt__batch": batch, "selection__shortlist": 0}
        assert run(tmp_path / str(count), data, **options)["targets"][0]["accuracy"] > 95
    growing = {kind for kind in sizes[600] if sizes[600][kind] != sizes[400][kind]}
    expected = {"dils": set(), "features": {"features"}, "fada": {"features", "feature_gradient"}}
    assert growing == expected[method]
    assert ("sends per-sample features" in caplog.text) == (method != "dils")
    if method == "dils":
        assert set(current) == {
            "model",
            "request",
            "checkpoint",
            "discriminator_gradient",
        }


@pytest.mark.parametrize(("noise", "neighbours"), [(0, 8), (0.5, 0)])
@pytest.mark.slow
def test_guesses_spread_only_where_the_sources_classes_form_clusters(
    tmp_path, monkeypatch, noise, neighbours
):
    guess, counts = pseudo_labels.guess, set()

    def spy(pool, mix, slack, reach, count, balance):
        counts.add(count)
        return guess(pool, mix, slack, reach, count, balance)

    monkeypatch.setattr(pseudo_labels, "guess", spy)
    inputs, labels = cloud(0)
    blurred = np.float32(inputs + noise * np.random.default_rng(0).normal(size=inputs.shape))
    run(tmp_path, {"a": ArrayData(blurred, labels), "b": CHAIN["b"]})
    assert counts == {neighbours}


def test_a_diverging_loss_names_the_rate(tmp_path):
    with pytest.raises(UserError, match=r"NaN or infinite. Lower source.rate"):
        run(tmp_path, CHAIN, source__rate=1e30)
    assert not (tmp_path / "results.json").exists()
    assert json.loads((tmp_path / "config.json").read_text())["source"]["rate"] == 1e30
