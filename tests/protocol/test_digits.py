"""Trust, revisiting and skew, on real digits."""

import re

import numpy as np
import pytest

import fruda_jax
from fruda_jax.data.readers import open_reader
from fruda_jax.data.settings import DataSettings
from fruda_jax.runs.result_table import table

pytestmark = pytest.mark.slow

BRIEF = {"model.width": 8, "source.steps": 1500, "adapt.steps": 512, "trust.revisits": 3}


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    """180 has no neighbour. 75 has none when it arrives. The last lacks two classes."""
    reader = open_reader(DataSettings("rmnist", bundled=True), 0)
    task, data = reader.task("0"), {}
    for name in "0", "180", "75", "25", "50", "-30":
        domain, parts = reader.domain(name, task), []
        for samples, labels in (
            (domain.train, domain.train_labels),
            (domain.test, domain.test_labels),
        ):
            odds = (
                np.array([1, 0.8, 0, 0.5, 0.2, 0, 1, 0.3, 0.2, 0.6])
                if name == "-30"
                else np.ones(10)
            )
            rows = np.flatnonzero(np.random.default_rng(0).random(len(labels)) < odds[labels])
            parts += samples[rows], labels[rows]
        data[name] = fruda_jax.ArrayData(*parts)
    return fruda_jax.run(
        tmp_path_factory.mktemp("run"), config="rmnist", data=data, overrides=BRIEF
    )


def target(results, name):
    return next(target for target in results["targets"] if target["name"] == name)


def test_a_domain_with_no_neighbour_is_flagged_and_helps_no_one(results):
    lonely = target(results, "180")
    assert not lonely["trusted"]
    # The fallback has no labels to go by, so it may keep either of two equally poor models.
    # On these 1,000 digits, two points are about one standard error of their difference.
    assert lonely["accuracy_unadapted"] - 2 < lonely["accuracy"] < 60
    assert lonely["kept_unadapted"] <= (lonely["accuracy"] == lonely["accuracy_unadapted"])
    assert lonely["expected_range"][0] < lonely["accuracy"] < lonely["expected_range"][1]
    assert len(lonely["hops"]) <= 4
    assert all(hop["collaborator"] != "180" for t in results["targets"] for hop in t["hops"])
    assert re.search(r"! 180(, -30 are| is) not trusted", table(results))


def test_an_early_arrival_is_mended_by_revisiting(results):
    early = target(results, "75")
    assert early["accuracy_on_arrival"] < 50 < 88 < early["accuracy"]
    assert (early["collaborator"], early["trusted"]) == ("50", True)
    assert results["mean_accuracy"] > results["mean_accuracy_on_arrival"] + 5


def test_a_skewed_target_gains_and_its_range_holds(results):
    """Whether it is trusted turns on the seed: absent classes can pass for merged ones."""
    skewed = target(results, "-30")
    assert skewed["expected_range"][0] < skewed["accuracy"] < skewed["expected_range"][1]
    assert skewed["accuracy"] > max(92, skewed["accuracy_unadapted"])
