"""Two files that differ in one row give packets that differ in their noisy sums alone."""

import json
import logging
import warnings

import numpy as np
import pytest

import fruda_jax
from fruda_jax import UserError
from fruda_jax.privacy import budget, labelled
from fruda_jax.privacy.budget import Budget, Noisy
from fruda_jax.privacy.packet import Packet
from tests.cohorts import cohort
from tests.data.comparison.wards import ward

CODEBOOK = {
    "fields": [
        {"name": "patient", "role": "person"},
        {"name": "glucose", "type": "number", "constraints": {"minimum": 20, "maximum": 600}},
        {"name": "temp", "type": "number", "missingValues": ["", "-1"]},
        {"name": "smoker", "type": "boolean"},
        {"name": "insured", "constraints": {"enum": ["Y", "N"]}},
        {"name": "hiv_viral_load", "type": "number"},
        {"name": "split"},
        {"name": "label", "constraints": {"enum": ["ill", "well", "kuru"]}},
    ]
}
HEADER = ",".join(field["name"] for field in CODEBOOK["fields"])
ODD_ROWS = [
    b"p900,138,pending,1,Y,,train,ill",
    b"p900,101,37,0,N,48000,train,kuru",
    b"p3,120,38,1,N,,train,ill",
    b"p900,99,37,0,Y,,test,well",
    b"p900,99,37,declined,unsure,,train,well",
    b"p900,1e30,-0.7,1,yes,-inf,train,something else",
    b'p900,"5,5",37,1,"Y,,train,ill',
    b"p900;99;37;0;Y;;train;well",
    b"p900,99,3\xb77,0,N\x00,,train,well",
    b"Total,31000,,,,,,",
    b"p900,99,37",
    b"p900,99,37,0,Y,,train,well,1,2,3",
]
CELLS = (
    b"",
    b"0",
    b"-1",
    b"-999",
    b"1e9",
    b"7.5",
    b'"',
    b"<5",
    b"yes",
    b"Y",
    b"test",
    b"kuru",
    b"p1",
)


def lines(count=300):
    """One row short of each guess: a tenth `unsure`, a first test row, a second visit."""
    table = ward(0, count)
    insured = np.where(table.index % 2, "Y", "N").astype(object)
    insured[:9], insured[9:18] = "unsure", "yes"
    table = table.assign(
        patient=[f"p{row}" for row in table.index],
        temp=table.temp.mask(table.index % 7 == 0, -1),
        insured=insured,
        hiv_viral_load=None,
        split=np.where(table.index % 5, "train", "val"),
    )
    return table[HEADER.split(",")].to_csv(index=False, header=False).encode().splitlines()


@pytest.fixture
def moved(tmp_path, monkeypatch, seeded_noise):
    """How far a row moves any sum, in sensitivities; or inf if it changes anything else.

    The second file gets the noisy sums of the first, so both take the same steps.
    """
    release, count = Budget._release, iter(range(10**6))
    monkeypatch.setattr(Budget, "draw", lambda own, chance: np.full(len(own._units), chance > 0.5))
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    (tmp_path / "codebook.json").write_text(json.dumps(CODEBOOK))

    def shared(rows, listener, fields, source):
        (folder := tmp_path / str(next(count))).mkdir()
        (data := folder / "site.csv").write_bytes(b"\n".join(rows))
        if source:
            fruda_jax.adapt_model(folder / "run", source, data=data)
        with monkeypatch.context() as patch:
            patch.setattr(Budget, "_release", listener)
            given = {"data": None if source else data, "overrides": {"privacy.epsilon": 8} | fields}
            fruda_jax.share_model(folder / "run", folder / "packet.json", **given)
        return folder / "packet.json"

    def of(rows, others, is_declared=True, is_target=False, **more):
        fields, source = {"data.codebook": tmp_path / "codebook.json"} if is_declared else {}, None
        fields |= {f"data.{name}": value for name, value in more.items()}
        if is_target:
            fields, source = {}, shared(rows, release, fields, None)
        heard, moves = [], []

        def listen(own, name, share, total, bound):
            heard.append((total, bound, release(own, name, share, total, bound)))
            return heard[-1][2]

        def replay(own, name, share, total, bound):
            error, (before, usual, noisy) = (
                release(own, name, share, total, bound).error,
                next(told),
            )
            if name == "class counts" and not is_declared:  # a new name adds a cell
                return Noisy(np.resize(noisy.values, total.shape), error)
            if before.shape != total.shape or usual != bound:
                raise LookupError
            moves.append(np.linalg.norm(total - before) / bound)
            return Noisy(noisy.values, error)

        first = shared(rows, listen, fields, source).read_text()
        for other in others:
            told, moves = iter(heard), []
            try:
                is_same = shared(other, replay, fields, source).read_text() == first
            except (LookupError, StopIteration, UserError):
                is_same = False
            yield max(moves) if is_same else np.inf

    yield of
    logging.disable(logging.NOTSET)


def odd_rows(rng, count):
    drawn = (b",".join(rng.choice(CELLS, rng.integers(7, 10)).tolist()) for _ in range(count))
    return [*ODD_ROWS, *drawn]


@pytest.mark.parametrize("header", [[HEADER.encode()], []])
@pytest.mark.slow
def test_with_a_codebook_no_row_moves_a_sum_beyond_its_sensitivity(moved, header):
    rng, rows = np.random.default_rng(len(header)), lines()
    others = []
    for row in odd_rows(rng, 6):
        at = 0 if not header or rng.random() < 0.3 else rng.integers(len(rows))
        others.append([*header, *rows[:at], row, *rows[at:]])
    found = np.array([*moved([*header, *rows], others)])
    assert 0.9 < found.max() <= budget.SLACK, found


@pytest.mark.slow
def test_the_same_holds_at_a_site_without_labels(moved):
    rows = [HEADER.encode(), *lines()]
    others = [[*rows, row] for row in odd_rows(np.random.default_rng(2), 4)]
    assert 0.9 < max(moved(rows, others, is_target=True)) <= budget.SLACK


@pytest.mark.slow
def test_the_same_holds_for_labels_that_are_numbers(moved, tmp_path):
    fields = [*CODEBOOK["fields"][:-1], {"name": "label", "type": "number"}]
    (tmp_path / "codebook.json").write_text(json.dumps({"fields": fields}))
    rows = [
        HEADER.encode(),
        *(row.rpartition(b",")[0] + b"," + row.split(b",")[1] for row in lines()),
    ]
    others = [[*rows, b"p900,99,37,0,Y,,train," + label] for label in (b"-999", b"1e12", b"high")]
    assert 0.9 < max(moved(rows, others)) <= budget.SLACK


@pytest.mark.slow
def test_the_same_holds_with_follow_up_and_weights(moved, tmp_path):
    """Without noise, one censored row changes the weight of every row that is followed longer."""
    names = ["marker", "share", "time", "event"]
    roles = {"share": "weight", "time": "time", "event": "label"}
    fields = [{"name": n, "type": "number", "role": roles.get(n, "")} for n in names]
    (tmp_path / "codebook.json").write_text(json.dumps({"fields": fields}))
    table = cohort(0, 400).assign(share=lambda own: own.pulse // 30)
    rows = table[names].to_csv(index=False).encode().splitlines()
    odd = b"5,2,1,0", b"90,1e9,9e9,0", b"5,2,364,1", b"5,-1,9,1", b"5,2,-9,1", b"5,2,9,7", b"5,,0,1"
    assert 0.9 < max(moved(rows, [[*rows, row] for row in odd], horizon=365)) <= budget.SLACK


def test_without_a_codebook_one_row_can_change_the_schema(moved):
    """The control: a tenth word among a column's numbers makes it a category."""
    rows = [row.replace(b",1,", b",yes,").replace(b",0,", b",no,") for row in lines()]
    rows = [HEADER.encode(), *rows]
    (found,) = moved(rows, [[*rows, b"p900,99,37,declined,Y,,train,well"]], is_declared=False)
    assert found > budget.SLACK


@pytest.mark.parametrize(
    "row",
    [
        b"p900,101,37,0,N,48000,train,ill",  # the only value in its column
        b"p3,120,38,1,N,,train,ill",  # a second visit
        b"p900,99,37,0,Y,,test,well",  # the only test row
    ],
)
def test_without_a_codebook_these_rows_change_nothing_but_the_sums(moved, row):
    rows = [HEADER.encode(), *lines()]
    assert next(moved(rows, [[*rows, row]], is_declared=False)) <= budget.SLACK


def test_a_further_value_does_not_change_how_synonyms_are_read(tmp_path, monkeypatch):
    seen, inputs_of = [], labelled.inputs_of
    monkeypatch.setattr(
        labelled, "inputs_of", lambda *a: seen.append((a[1], a[5])) or inputs_of(*a)
    )
    rows = [HEADER.encode(), *lines()]
    for name, more in {"a": [], "b": [b"p900,99,37,0,unsure,,test,well"]}.items():
        (tmp_path / f"{name}.csv").write_bytes(b"\n".join([*rows, *more]))
        fruda_jax.share_model(tmp_path / name, tmp_path / "p.json", data=tmp_path / f"{name}.csv")
    sums = [
        cohort.samples[np.arange(240)][:, task.preprocessing["columns"].index("insured=Y")].sum()
        for cohort, task in seen
    ]
    assert sums[0] == sums[1] and "insured=unsure" in seen[1][1].preprocessing["columns"]


@pytest.mark.parametrize("first", ["47,138,pending,171,ill", "47,pending,pending,171,kuru"])
def test_a_first_row_with_words_among_its_numbers_is_no_header(tmp_path, first):
    rows = ward(0)[["age", "glucose", "temp", "pulse", "label"]].to_csv(index=False, header=False)
    (tmp_path / "lab.csv").write_text(f"{first}\n{rows}")
    with pytest.raises(UserError, match=r"row 1, column \d: 'pending'"):
        fruda_jax.share_model(tmp_path / "a", tmp_path / "a.json", data=tmp_path / "lab.csv")
    given = {"data": tmp_path / "lab.csv", "overrides": {"data.missing": "pending"}}
    fruda_jax.share_model(tmp_path / "b", tmp_path / "b.json", **given)
    packet = Packet.read(tmp_path / "b.json")
    assert (
        packet.task.preprocessing["columns"] == [*"1234"] and packet.guarantee.schema == "guessed"
    )
    assert "guessed from the rows" in " ".join(
        fruda_jax.describe_packet(tmp_path / "b.json").split()
    )
