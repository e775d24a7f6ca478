"""The schema: gaps, categories, ids, the choice of labels, and what leaves the source."""

import dataclasses
import json

import numpy as np
import pandas as pd
import pytest

from fruda_jax.data import readers
from fruda_jax.data.summary import task_lines
from fruda_jax.runtime.errors import UserError

COUNT = 60


def frame(**more):
    random = np.random.default_rng(0)
    columns = {"width": random.normal(5, 1, COUNT).round(2), "depth": random.random(COUNT).round(2)}
    return pd.DataFrame(columns | more | {"label": ["ash", "elm", "oak"] * (COUNT // 3)})


@pytest.fixture
def read(tmp_path, load):
    """Reads the last of these frames, with the first as the source. `rows` is in its order."""

    def read(*frames, **fields):
        for name, one in zip("ab", frames, strict=False):
            one.to_csv(tmp_path / f"{name}.csv", index=False)
        got = load(tmp_path, "ab"[len(frames) - 1], source="a", test_fraction=0, **fields)
        count = len(got.domain.train)
        order = np.argsort(
            [int(n.split(":")[-1]) for n in got.domain.train_names[np.arange(count)]]
        )
        got.rows = pd.DataFrame(got.x[:count][order], columns=got.task.preprocessing["columns"])
        got.labels = [got.names[at] for at in order]
        return got

    return read


def test_gaps_take_the_sites_own_mean_and_are_counted(read, caplog, everything):
    source = frame()
    target = source.assign(width=(source.width + 100).astype(object))
    gaps = ["", "NA", "n/a", "?", "NaN", "-", "#DIV/0!", "None", "-999"]
    target.loc[:8, "width"] = gaps
    got = read(source, target, missing="-999", mends="b:width:keep")
    mean = source.width[9:].mean() + 100
    assert got.rows.width.to_numpy() == pytest.approx([mean] * 9 + [*source.width[9:] + 100])
    assert "'b': 9 missing values are filled with their columns' means: width (9)" in caplog.text
    new = pd.DataFrame({"width": [None], "depth": [0.5]})
    for task, fill in ((got.task.at_site(got.domain.own), mean), (got.task, source.width.mean())):
        assert everything(readers.samples_from_arrays(new, task, got.settings))[0] == pytest.approx(
            [0.5, fill]
        )


def test_a_site_runs_with_missing_empty_and_constant_columns(read, caplog):
    source = frame(mass=np.arange(COUNT) % 7, bark=["rough", "rough", "smooth"] * 20)
    got = read(source, source.drop(columns="bark").assign(width=None, mass=3))
    assert got.rows.iloc[0].tolist() == pytest.approx(
        [2 / 3, 1 / 3, source.depth[0], 3, source.width.mean()]
    )
    assert "missing or empty are filled in: bark, width." in caplog.text
    assert "constant here: mass." in caplog.text


def test_categories_and_truths_are_features(read, caplog):
    source = frame(bark=["Rough", "smooth"] * 30, evergreen=[True, False, False] * 20)
    target = source.assign(
        bark=["SMOOTH ", "peeling", "?"] * 20, evergreen=["no", "1", "TRUE"] * 20
    )
    got = read(source, target[target.columns[::-1]])
    assert list(got.rows) == ["bark=Rough", "bark=smooth", "depth", "evergreen", "width"]
    assert got.rows.iloc[:3, [0, 1, 3]].to_numpy().tolist() == [[0, 1, 0], [0, 0, 1], [0, 0.5, 1]]
    assert "unseen at the source count as 'other': bark (20)" in caplog.text


@pytest.mark.parametrize(
    ("values", "levels"),
    [
        (["1", "2", "3+"] * 20, ["1", "2", "3+"]),
        (["yes", "no"] * 29 + ["maybe"] * 2, ["no", "yes"]),
        (["none", "mild", "-"] * 20, ["-", "mild", "none"]),
    ],
)
def test_categories_that_look_like_numbers_or_gaps(read, values, levels):
    assert read(frame(grade=values)).task.preprocessing["table"]["levels"] == {"grade": levels}


def test_values_of_fewer_than_ten_rows_are_no_levels_and_make_no_column(read):
    illness = ["cold"] * 41 + ["flu"] * 10 + ["Wilson"] * 9
    source = frame(illness=illness, name=[f"Person{n}" for n in range(COUNT)])
    task = read(source.assign(fee=[31337.0] * 5 + [None] * 55)).task
    sent = json.dumps(dataclasses.asdict(task)).lower()
    assert "illness=flu" in sent and not any(rare in sent for rare in ("wilson", "person", "31337"))


SHUFFLED = np.random.default_rng(1).permutation(COUNT)


@pytest.mark.parametrize(
    ("name", "values", "why"),
    [
        ("patient_id", np.arange(COUNT) // 3 * 17, "ids, whose rows stay together"),
        ("PassengerId", SHUFFLED * 91, "ids"),
        ("Record No.", SHUFFLED * 1013, "ids"),
        ("n", SHUFFLED + 1, "row numbers"),
        ("stamp", np.arange(COUNT) ** 2, "row numbers"),
        ("seen", ["2024-01-02", "2024-03-04"] * 30, "dates or times"),
        (
            "ticket",
            [f"{'' if n % 3 else 'A/'}{n * 71}" for n in SHUFFLED],
            "no value is held by 10 rows",
        ),
        ("participant", SHUFFLED * 13 + 100, "ids"),
        ("timestamp", 1.7e9 + np.arange(COUNT) * 3.37, "dates or times"),
        ("line", np.where(SHUFFLED == 3, np.nan, np.arange(COUNT)), "row numbers"),
        ("box", [f"[{n}, 2, 30, 40]" for n in SHUFFLED], "lists"),
        ("version", 1.7, "constant"),
    ],
)
def test_what_is_no_feature_is_left_out_and_that_is_said(read, name, values, why):
    task = read(frame(**{name: values})).task
    assert task.preprocessing["columns"] == ["depth", "width"]
    assert f"left out: {name} ({why})" in task_lines(task)


@pytest.mark.parametrize("name", ["amount_paid", "account_balance"])
def test_a_measurement_is_no_id_though_its_values_all_differ(read, name):
    assert name in read(frame(**{name: SHUFFLED * 37})).rows


def test_the_user_overrules_the_guess(read):
    source = frame(store_id=np.arange(COUNT) % 5, acid=SHUFFLED * 7.5, price=SHUFFLED * 13)
    assert list(read(source).rows) == ["acid", "depth", "price", "width"]
    assert list(read(source, keep="store_id", ignore="*th, Price").rows) == ["acid", "store_id"]
    with pytest.raises(UserError, match=r"data\.ignore names 'widht'"):
        read(source, ignore="widht")


def test_the_labels_are_guessed_only_where_there_is_one_answer(read):
    plain = frame().drop(columns="label")
    sex, outcome = ["M", "F", "F"] * 20, [0, 1] * 30
    assert "label column: bug" in task_lines(read(plain.assign(bug=outcome)).task)
    for doubtful in (
        plain.assign(sex=sex, died=outcome),
        plain.assign(died=outcome, sex=sex)[["width", "sex", "died", "depth"]],
        plain.assign(outcome=outcome, sex=sex),
        plain.assign(grade=np.arange(COUNT) % 3, mass=SHUFFLED / 3, sex=sex),
        plain.assign(sex=sex, price=SHUFFLED / 3),
        plain.assign(category=sex, outcome=outcome),
        plain.assign(sick=outcome, children=SHUFFLED % 4),
    ):
        with pytest.raises(UserError, match=r"could be the labels. Choose with data\.label_column"):
            read(doubtful)
    got = read(plain.assign(sex=sex, died=outcome), label_column="died")
    assert list(got.rows) == ["depth", "sex=F", "sex=M", "width"] and got.labels == ["0", "1"] * 30


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ([f"case {n}" for n in SHUFFLED], "nearly all different"),
        (["0 1 1", "1 0 0"] * 30, "several labels"),
        (["cat", "dog", "cat;dog"] * 20, "several labels"),
        (["['cat']", "['cat', 'dog']"] * 30, "several labels"),
        ("ash", "at least two classes"),
    ],
)
def test_labels_that_are_not_classes_are_refused_by_name(read, labels, message):
    with pytest.raises(UserError, match=message):
        read(frame().assign(label=labels))


@pytest.mark.parametrize(
    "names", [("0.5", "1.5", "2"), ("(0, 5]", "(5, 9]"), ("red", "red oak", "oak")]
)
def test_unusual_classes_are_classes(read, names):
    assert set(read(frame().assign(label=np.resize(names, COUNT))).task.classes) == set(names)


def test_true_is_one(read):
    got = read(frame().assign(label=[True, False] * 30), frame().assign(label=[1, 0] * 30))
    assert got.labels == ["True", "False"] * 30
    assert readers.with_classes(got.task, ["1", "0"]) == got.task


@pytest.mark.parametrize("truths", [[True, False], ["Y", "N"], ["t", "f"], [1, 0]])
def test_truths_match_in_any_spelling(read, truths):
    other = frame(smoker=truths * 30).assign(label=truths * 30)
    got = read(frame(smoker=[1, 0] * 30).assign(label=["yes", "no"] * 30), other)
    assert got.rows.smoker.tolist() == [1, 0] * 30 and got.labels == ["yes", "no"] * 30
    assert read(frame(smoker=["Y", "N"] * 30), other).rows["smoker=Y"].tolist() == [1, 0] * 30


def test_a_site_may_lack_most_columns_unless_they_seem_renamed(read):
    source = frame(mass=SHUFFLED / 3)
    assert read(source, source[["mass"]]).rows.width.nunique() == 1
    with pytest.raises(UserError, match="lacks the source's columns depth, width"):
        read(source, source.rename(columns={"width": "w", "depth": "d"}))


def test_a_last_row_of_gaps_is_a_sample(read):
    source = frame()[["label", "width", "depth"]]
    source.loc[COUNT - 1, ["width", "depth"]] = None
    assert read(source).labels == source.label.tolist()


def test_a_source_may_lack_labels_and_another_site_may_add_classes(read, caplog):
    source = frame().assign(label=["elm", "oak", None] * 20)
    got = read(source, frame())
    assert "no label for 20 of its 60" in caplog.text
    found = readers.open_reader(got.settings, 0).classes("b", got.task)
    assert readers.with_classes(got.task, found).classes == ("ash", "elm", "oak")


def test_one_file_with_a_column_of_sites_is_as_good_as_a_file_each(tmp_path, load, caplog):
    whole = frame(bark=["rough"] * 15 + ["smooth"] * 15 + ["peeling"] * 30)
    sites = np.repeat(["a", "NA"], 30)
    for site in ("a", "NA"):
        whole[sites == site].to_csv(tmp_path / f"{site}.csv", index=False)
    whole = whole.assign(hospital=sites)
    pd.concat([whole, whole[:2].assign(hospital="")]).to_csv(tmp_path / "all.csv", index=False)
    apart = load(tmp_path, "NA", source="a")
    together = load(tmp_path / "all.csv", "NA", source="a", domain_column="hospital")
    assert together.domain.fingerprint == apart.domain.fingerprint
    assert np.array_equal(together.x, apart.x)
    assert "2 rows name no site" in caplog.text
    row = int(together.domain.train_names[np.array([0])][0].split(":")[-1]) - 1
    assert together.x[0, -1] == pytest.approx(whole.width[row])
    with pytest.raises(
        UserError, match=r"no domain 'c' in the column 'hospital', which holds: a, NA\."
    ):
        load(tmp_path / "all.csv", "c", source="a", domain_column="hospital")


def test_the_export_lists_the_programs_columns(read, tmp_path, everything):
    got = read(frame())
    old = dataclasses.replace(got.task, frontend="", preprocessing={"columns": ["width", "depth"]})
    for task in (got.task, old):
        _, samples = readers.read_for_prediction(str(tmp_path / "a.csv"), task, got.settings)
        columns = readers.exported_task(task).preprocessing["columns"]
        assert np.allclose(everything(samples), frame()[columns])


def test_an_id_column_is_carried_as_it_is_written(read, tmp_path):
    ids = [f"{n:03}" for n in range(COUNT)]
    got = read(frame(id=ids))
    assert readers.read_column(tmp_path / "a.csv", "ID", got.task, got.settings) == ids
    with pytest.raises(UserError, match="has no column 'key'"):
        readers.read_column(tmp_path / "a.csv", "key", got.task, got.settings)
