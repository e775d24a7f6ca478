"""selection.order=best, on made-up domains that lie along a line."""

import shutil

import numpy as np
import pytest

from fruda_jax import ArrayData
from tests.helpers import command, domain, flags, results, run, weights, write_tables

pytestmark = pytest.mark.slow

DRIFTS = {"a": 0, "d": 0.95, "c": 0.65, "e": -0.15, "b": 0.3}  # as listed, d has no neighbour
DATA = {name: domain(drift) for name, drift in DRIFTS.items()}
BEST = {"selection__order": "best", "revisit": False}


def order_of(found):
    return "".join(t["name"] for t in sorted(found["targets"], key=lambda t: t["arrival"]))


@pytest.fixture(scope="module")
def batch(tmp_path_factory):
    workdir = tmp_path_factory.mktemp("batch")
    return workdir, run(workdir, DATA, **BEST)


def test_each_target_waits_for_its_neighbour_and_makes_one_hop(batch, tmp_path):
    listed, found = run(tmp_path, DATA, revisit=False), batch[1]
    assert order_of(listed) == "dceb" and listed["mean_accuracy_on_arrival"] < 90
    assert order_of(found).replace("e", "") == "bcd" and found["mean_accuracy_on_arrival"] > 95
    assert [(t["name"], len(t["hops"])) for t in found["targets"]] == [(n, 1) for n in "dceb"]


def test_the_papers_rule_orders_them_too(tmp_path):
    found = run(tmp_path, DATA, selection__method="ocs", **BEST)
    assert order_of(found).replace("e", "") == "bcd" and found["mean_accuracy_on_arrival"] > 95


def test_neither_labels_nor_the_listing_decide(batch, tmp_path):
    data = {name: ArrayData(DATA[name].inputs, None, DATA[name].test_inputs) for name in "bcde"}
    assert order_of(run(tmp_path, {"a": DATA["a"]} | data, **BEST)) == order_of(batch[1])
    assert weights(tmp_path) == weights(batch[0])


def test_an_interrupted_batch_ends_as_an_unbroken_one(batch, tmp_path):
    workdir = shutil.copytree(batch[0], tmp_path / "w")
    for name in order_of(batch[1])[2:]:
        shutil.rmtree(workdir / f"nodes/{name}/1")
    assert run(workdir, DATA, **BEST) == batch[1]
    assert weights(workdir) == weights(batch[0])


def test_a_domain_that_is_added_later_goes_last_and_changes_nothing(batch, tmp_path):
    workdir = shutil.copytree(batch[0], tmp_path / "w")
    assert order_of(run(workdir, DATA | {"f": domain(0.1)}, **BEST)) == order_of(batch[1]) + "f"
    assert weights(batch[0]).items() < weights(workdir).items()


def test_under_noise_a_bid_calls_no_one(tmp_path, seeded_noise):
    data = {name: domain(drift, count=3000) for name, drift in DRIFTS.items()}
    fields = {"adapt__moves": "auto", "privacy__epsilon": 8, "selection__method": "source"}
    listed, found = (
        run(tmp_path / order, data, selection__order=order, **fields) for order in ("given", "best")
    )
    assert order_of(found)[-1] == "d"
    assert {e["kind"] for e in found["ledger"]} == {e["kind"] for e in listed["ledger"]}
    assert np.allclose(
        *([t["bytes"] for t in own["targets"]] for own in (listed, found)), rtol=0.01
    )


@pytest.mark.parametrize("fields", [{}, {"adapt__moves": "auto", "selection__method": "ocs"}])
def test_any_number_of_processes_gives_the_same(fields, tmp_path):
    root = write_tables(tmp_path / "data", DRIFTS)
    for count in 1, 3:
        given = flags(
            root, tmp_path / str(count), ",".join(DRIFTS), selection__order="best", **fields
        )
        command(*given, f"--processes={count}")
    assert weights(tmp_path / "1") == weights(tmp_path / "3")
    assert results(tmp_path / "1") == results(tmp_path / "3")
