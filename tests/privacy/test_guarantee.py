"""Nothing but noisy sums reaches a packet, and the attacks that work without noise fail with it."""

import dataclasses
import json
import re

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import roc_auc_score

from benchmarks.privacy import packet_attacks as attacks
from fruda_jax import ArrayData, UserError
from fruda_jax.data.readers import ArrayReader
from fruda_jax.privacy import budget
from fruda_jax.privacy.budget import Budget, Noisy
from fruda_jax.protocol import door
from fruda_jax.protocol.site import Site
from fruda_jax.runs.workdir import Workdir
from tests.cohorts import cohort as cohort_of
from tests.data.comparison.wards import ward
from tests.helpers import ROOT

NUMBERS = ["age", "glucose", "pulse", "smoker", "temp", "weight"]


def with_gaps(seed, count):
    table = ward(seed, count)
    return table.assign(pulse=table.pulse.where((table.label == "ill") | (table.index % 9 == 0)))


def waves(seed, count):
    rng = np.random.default_rng(seed)
    labels = rng.integers(3, size=count)
    swings = np.sin(np.arange(48) * (0.3 + 0.4 * labels[:, None]) + rng.random((count, 1)))
    return ArrayData((swings + 0.2 * rng.normal(size=swings.shape))[..., None], labels)


def wide(seed, count):
    rng = np.random.default_rng(seed)
    labels = rng.integers(2, size=count)
    return ArrayData(rng.normal(size=(count, 300)) + 0.5 * labels[:, None], labels)


def amounts(seed, count):
    table = with_gaps(seed, count)
    return table.assign(label=np.exp(table.temp - 37) + table.age / 50)


def followed(seed, count):
    return cohort_of(seed, count).assign(share=lambda own: own.pulse / 7)


FIELDS = {
    followed: {"data.time_column": "time", "data.horizon": 365, "data.weight_column": "share"}
}


def drafted(data, role, given, tmp_path, fields):
    if role == "source":
        with attacks.source_site(data, "auto", **fields) as site:
            return door.draft(site).packet
    with attacks.source_site(
        data, "auto", domains="lab,field", labelled="field" * (role == "labelled"), **fields
    ) as first:
        reader = ArrayReader({"field": data}, first.settings.data, 0)
    site = Site("field", first.settings, given.task, reader, Workdir(tmp_path))
    site.packets.given = [given]
    return door.draft(site).packet


@pytest.mark.parametrize(
    "make",
    [
        with_gaps,
        amounts,
        followed,
        *(pytest.param(m, marks=pytest.mark.slow) for m in (waves, wide)),
    ],
)
@pytest.mark.parametrize("role", ["source", "target", "labelled"])
def test_a_packet_follows_from_the_listed_sums_alone(
    make, role, seeded_noise, monkeypatch, tmp_path
):
    """Other rows, and more of them, must give the very same packet once the sums are the same."""
    fields = FIELDS.get(make, {})
    given = None if role == "source" else attacks.packet_of(make(5, 500), "auto", **fields)
    heard, release = [], Budget._release
    monkeypatch.setattr(Budget, "_release", lambda *a: heard.append(release(*a)) or heard[-1])
    first = drafted(make(0, 500), role, given, tmp_path, fields)

    def replayed(*arguments):
        return Noisy(heard.pop(0).values, release(*arguments).error)

    monkeypatch.setattr(Budget, "_release", replayed)
    assert drafted(make(1, 640), role, given, tmp_path, fields).text() == first.text() and not heard

    listed = re.findall(r"^\| `([a-z ]+)` \|", (ROOT / "docs/privacy.md").read_text(), re.M)
    assert set(first.guarantee.statistics) <= set(listed)


@pytest.mark.parametrize("make", [with_gaps, waves, wide])
def test_no_row_costs_more_than_rho_and_an_outlier_nearly_that(make, seeded_noise):
    with attacks.source_site(make(0, 400), 3) as site:
        task, cohort = site.task, site.cohort(site.task)
    cohort = attacks.with_outliers(cohort, 10, np.random.default_rng(0))
    costs = attacks.overheard(task, cohort, 0.5, np.ones(400, bool)).squares / 2
    assert 0.25 < costs.max() <= 0.5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("epsilon", "least", "most"), [(1, 50, 57.5), (3, 57, 69.4), (8, 70, 88.1), (1000, 99, 100)]
)
def test_membership_stays_under_its_ceiling(epsilon, least, most, seeded_noise):
    rng, scores, truths = np.random.default_rng(0), [], []
    with attacks.source_site(ward(0, 700).drop(columns="sex"), epsilon) as site:
        task, cohort = site.task, attacks.with_outliers(site.cohort(site.task), 64, rng)
    for _ in range(40):
        members = (rng.random(700) < 0.5) | (np.arange(700) >= 64)
        evidence = attacks.overheard(task, cohort, budget.rho_of(epsilon, 5e-6), members)
        scores += evidence.of_membership(members)[:64].tolist()
        truths += members[:64].tolist()
    assert least < 100 * roc_auc_score(truths, scores) <= most + 1.5  # the AUC's own error is 1


@pytest.mark.slow
@pytest.mark.parametrize(("epsilon", "low", "high"), [("none", 0, 0.05), ("auto", 0.9, 1)])
def test_a_row_is_rebuilt_without_noise_and_not_with_it(epsilon, low, high, seeded_noise):
    others = ward(0, 200)[[*NUMBERS, "label"]].assign(smoker=1)
    lone = ward(1, 8 if epsilon == "none" else 40, 1)[others.columns].assign(smoker=0)
    before, guesses = attacks.packet_of(others, epsilon, **{"data.keep": "smoker"}), []
    for at in range(len(lone)):
        after = attacks.packet_of(pd.concat([others, lone[at : at + 1]]), epsilon)
        guesses.append(attacks.table_guesses(before, after, others, "smoker"))
    for own in np.swapaxes(guesses, 0, 1):
        assert low <= attacks.error_left(own, lone[NUMBERS].to_numpy()) <= high


def hospital():
    table = ward(0, 600).assign(hiv_status="negative", mrn_secret=np.arange(600) // 2)
    table["town"] = ["Rarehampton"] * 11 + ["Northby", "Southby"] * 294 + ["Lonely"]
    table["consultant"] = ["Ada Lovelace"] * 12 + ["on duty"] * 588
    table.loc[0, "label"] = "kuru"
    return table


@pytest.mark.parametrize("epsilon", ["auto", 3])
def test_rare_names_and_unused_headings_are_in_no_packet(epsilon):
    text = attacks.packet_of(hospital(), epsilon, **{"data.ignore": "hiv*,mrn_secret"}).text()
    assert not re.search("kuru|Rarehampton|Lonely|Lovelace|hiv|mrn", text)
    assert (
        "Northby" in text and "Female" in text and json.loads(text)["privacy"]["unit"] == "person"
    )


def test_without_noise_names_are_told_but_no_unused_heading():
    text = attacks.packet_of(hospital(), "none", **{"data.ignore": "hiv*,mrn_secret"}).text()
    assert "kuru" in text and "Lovelace" in text and not re.search("hiv|mrn", text)


@pytest.mark.parametrize(
    ("heading", "fields"), [("Full name", {}), ("who", {"data.group_column": "who"})]
)
def test_people_with_many_rows_are_not_named(heading, fields):
    table = ward(0, 6000).assign(**{heading: [f"Person {at // 60}" for at in range(6000)]})
    packet = attacks.packet_of(table, "auto", **fields)
    assert "Person " not in packet.text() and packet.guarantee.unit == "person"


def test_a_model_without_noise_still_withholds_a_rare_class():
    packet = attacks.packet_of(hospital(), "auto", **{"adapt.moves": "dils", "source.steps": 20})
    assert "kuru" not in packet.text() and "trained encoder" in packet.guarantee.lacking
    assert dataclasses.asdict(packet.guarantee)["epsilon"] is None


def test_too_few_samples_for_the_noise_are_refused():
    with pytest.raises(UserError, match=r"too few samples or people for privacy.epsilon=0.1"):
        attacks.packet_of(ward(0, 30), 0.1)


def test_one_row_does_not_decide_which_columns_are_used(seeded_noise):
    table = ward(0, 600).assign(pregnant=0, unit="north", dose=2.5)
    odd = table.copy()
    odd.loc[0, ["pregnant", "unit", "dose"]] = 1, "south", 7.5
    first, second = (attacks.packet_of(own, "auto") for own in (table, odd))
    assert first.task.preprocessing["table"] == second.task.preprocessing["table"]
    assert first.guarantee.epsilon == second.guarantee.epsilon
    assert "pregnant" not in first.text() and "north" not in first.text()
    weights = dict(
        zip(
            first.task.preprocessing["columns"],
            first.model.encoder["columns"]["scales"][2],
            strict=True,
        )
    )
    assert weights["dose"] == 0 < weights["temp"]
