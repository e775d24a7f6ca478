"""The shape that the project was commissioned in, on its default path."""

import jax
import numpy as np
import pytest

import fruda_jax
from fruda_jax.algorithms.fruda import distances, lipschitz, ocs
from tests.helpers import ROOT, command, domain, results, run, weights

pytestmark = pytest.mark.slow

BRIEF = {
    "data.bundled": True,
    "data.train_size": 300,
    "data.test_size": 100,
    "domains": "0,20",
    "model.width": 4,
    "source.steps": 200,
    "adapt.steps": 64,
    "trust.fallback": False,
}
# configs/rmnist.py, in a process whose every pmean is noted as it runs, and perhaps falsified.
SPY = """
import os, runpy, jax
real = jax.lax.pmean

def note(axis, size):
    with open(os.environ["SPY_LOG"], "a") as file:
        file.write(f"{{axis}} {{size}}\\n")

def pmean(x, axis):
    jax.debug.callback(lambda: note(axis, x.nbytes))
    return real(x, axis) * int(os.environ["SPY_FACTOR"])

jax.lax.pmean = pmean
get_config = runpy.run_path({config!r})["get_config"]
"""
CHAIN = {"a": domain(0), "b": domain(0.3), "c": domain(0.6), "d": domain(0.9)}


def test_pmean_over_pair_carries_every_gradient_in_one_process_and_in_two(tmp_path):
    (spy := tmp_path / "spy.py").write_text(SPY.format(config=str(ROOT / "configs/rmnist.py")))
    fields = [f"--config.{name}={value}" for name, value in BRIEF.items()]

    def spied(name, processes, factor=1):
        environment = {"SPY_LOG": f"{tmp_path}/{name}.log", "SPY_FACTOR": str(factor)}
        where = f"--workdir={tmp_path / name}", f"--processes={processes}"
        command(f"--config={spy}", *where, *fields, environment=environment)
        return [line.split() for line in (tmp_path / f"{name}.log").read_text().splitlines()]

    for name, processes in ("one", 1), ("two", 2):
        noted, ledger = spied(name, processes), results(tmp_path / name)["ledger"]
        sent = sum(entry["bytes"] for entry in ledger if entry["kind"] == "discriminator_gradient")
        assert [axis for axis, _ in noted] == ["pair"] * (64 // 8) * processes
        assert sent == 2 * (64 // 8) * int(noted[0][1])
    assert weights(tmp_path / "one") == weights(tmp_path / "two")
    spied("falsified", 1, factor=0)
    assert weights(tmp_path / "falsified")["nodes/20/1"] != weights(tmp_path / "one")["nodes/20/1"]


def test_the_default_syncs_a_hundred_times_less_than_fada(tmp_path):
    fields = BRIEF | {"model.width": 16, "source.steps": 10, "adapt.steps": 16}
    ours, theirs = (
        fruda_jax.run(tmp_path / name, config="rmnist", overrides=fields | {"sync.method": name})
        for name in ("dils", "fada")
    )
    assert 0 < 100 * ours["traffic_bytes"]["sync"] < theirs["traffic_bytes"]["sync"]


@pytest.mark.parametrize(
    ("fields", "evidence"),
    [
        ({"adapt__moves": "auto"}, distances.Summaries),
        ({}, distances.Summaries),
        ({"selection__method": "ocs"}, distances.Bures),
        ({"selection__method": "ocs", "selection__distance": "critic"}, distances.Wasserstein),
        ({"selection__method": "pad"}, distances.ProxyA),
    ],
)
def test_one_jitted_call_reduces_and_scores_all_candidates(fields, evidence, tmp_path, monkeypatch):
    calls, program, reduce, seen = [], ocs._score_all, evidence.distance, set()

    def scored(*arguments):
        calls.append(jax.device_get(found := program(*arguments)))
        return found

    def reduced(own):
        seen.update(type(leaf).__name__ for leaf in jax.tree.leaves(own))
        return reduce(own)

    monkeypatch.setattr(ocs, "_score_all", scored)
    monkeypatch.setattr(evidence, "distance", reduced)
    monkeypatch.setattr("fruda_jax.protocol.target.WORTHWHILE", -1)  # no offer ends the search
    jax.clear_caches()
    common = {"selection__shortlist": 0, "revisit": False, "trust__enabled": False}
    found = run(tmp_path, CHAIN, adapt__steps=32, **common, **fields)
    assert seen == {"BatchTracer"}  # under vmap, and never on arrays
    assert [len(scores) for _, scores in calls] == [1, 2, 3]
    rows = found["targets"][-1]["hops"][0]["scores"]
    np.testing.assert_allclose(
        [[row["distance"], row["score"]] for row in rows], np.transpose(calls[-1]), atol=1e-5
    )


def test_the_scoring_is_one_compiled_program():
    candidates = ocs.Candidates(*np.ones((5, 3), np.float32))
    stacks = [distances.Summaries(np.ones((3, 4), np.float32))]
    traced = jax.make_jaxpr(ocs._score_all, static_argnums=0)(
        ocs.bounds, candidates, stacks, np.arange(3)
    )
    assert [equation.primitive.name for equation in traced.eqns] in (["jit"], ["pjit"])


@pytest.mark.parametrize("fields", [{"adapt__moves": "auto"}, {}, {"lipschitz__scope": "network"}])
def test_every_posted_lipschitz_constant_is_from_power_iteration(fields, tmp_path, monkeypatch):
    iterate, found = lipschitz.power_iteration, {}

    def doubled(*arguments):
        norm, vector = iterate(*arguments)
        return 2 * norm, vector

    common = {"selection__method": "ocs", "revisit": False, "trust__enabled": False}
    common["selection__shortlist"] = 0
    for name, function in ("doubled", doubled), ("true", iterate):
        monkeypatch.setattr(lipschitz, "power_iteration", function)
        lipschitz._of_encoder.clear_cache()
        monkeypatch.setattr(lipschitz, "_of_matrix", lipschitz._of_matrix.__wrapped__)
        data = {site: CHAIN[site] for site in "abc"}
        hop = run(tmp_path / name, data, adapt__steps=32, **common, **fields)["targets"][1]["hops"]
        found[name] = np.array([row["lipschitz"] for row in hop[0]["scores"]])
        monkeypatch.undo()
    doublings = np.log2(found["doubled"] / found["true"])
    assert len(doublings) == 2 and doublings.min() > 0.99
    np.testing.assert_allclose(doublings, doublings.round(), atol=1e-4)
