"""How an event and its follow-up are read, and what is asked or refused."""

import json

import numpy as np
import pytest

from fruda_jax import UserError, inspect
from fruda_jax.data.readers import ArrayReader, SiteReader
from fruda_jax.data.settings import DataSettings
from tests.cohorts import cohort

LAB, FIELD = cohort(0, 400), cohort(1, 300)


def opened(field=FIELD, lab=LAB, **fields):
    fields = {"time_column": "time", "horizon": 365.0, "test_fraction": 0} | fields
    reader = ArrayReader({"lab": lab, "field": field}, DataSettings(**fields), 0)
    task = reader.task("lab")
    return task, reader.domain("field", task)


def questions(domain):
    return [own for own in (*domain.findings, *domain.scoring_findings) if own.is_open]


def test_the_time_is_no_predictor_and_a_site_may_lack_the_outcome():
    task, domain = opened()
    assert task.classes == ("event", "none") and not questions(domain)
    assert task.preprocessing["columns"] == ["age", "marker", "pulse", "sex=female", "sex=male"]
    rows = FIELD.iloc[domain.train_names[np.arange(300)].astype(int)]
    labels = np.where(rows.time >= 365, 1, np.where(rows.event == 1, 0, -1))
    np.testing.assert_array_equal(domain.train_labels, labels)
    for lacking in ["time", "event"], ["time"], ["event"]:
        _, other = opened(FIELD.drop(columns=lacking))
        assert (other.train_labels == -1).all() and not questions(other)
        np.testing.assert_array_equal(other.train[np.arange(300)], domain.train[np.arange(300)])


@pytest.mark.parametrize(
    ("changed", "mends"),
    [
        (FIELD.assign(event=FIELD.event.map({1: "Dead", 0: "alive"})), ""),
        (FIELD.assign(event=FIELD.event.map({1: "1:DECEASED", 0: "0:LIVING"})), ""),
        (FIELD.assign(event=FIELD.event == 1), ""),
        (FIELD.assign(event=FIELD.event + 1), "field:event:1=0,2=1"),
        (FIELD.assign(time=FIELD.time / 7), "field:time:*7"),
        (FIELD.rename(columns={"time": "futime"}), "field:time:from futime"),
    ],
)
def test_other_spellings_give_the_same_labels_and_weights(changed, mends):
    usual, own = opened()[1], opened(changed, mends=mends)[1]
    np.testing.assert_array_equal(own.train_labels, usual.train_labels)
    np.testing.assert_allclose(own.train_annotations.censoring, usual.train_annotations.censoring)


def test_a_file_with_decimal_commas_and_no_header_is_read_too(tmp_path):
    task, usual = opened()
    for at, header in enumerate([True, False]):
        FIELD.to_csv(
            path := tmp_path / f"{at}.csv", sep=";", decimal=",", header=header, index=False
        )
        domain = SiteReader(path, DataSettings(test_fraction=0), 0).domain("field", task)
        np.testing.assert_allclose(domain.train_annotations.times, usual.train_annotations.times)


@pytest.mark.parametrize(
    ("lab", "fields", "said"),
    [
        (LAB.assign(time=LAB.time.mask(LAB.index == 7, -3)), {}, r"row 7 .* is negative, -3"),
        (LAB.assign(time=LAB.time.astype(object).mask(LAB.index == 7, "soon")), {}, "not a number"),
        (LAB, {"horizon": 2500.0}, r"data.horizon is 2500, but only \d of its 400 rows"),
        (LAB, {"horizon": 0.01}, "only 0 of its rows have had the event"),
        (LAB, {"horizon": 0.0}, "data.horizon is not set"),
        (LAB, {"time_column": ""}, "data.time_column is not set"),
        (LAB, {"time_column": "days"}, "data.time_column is 'days'"),
        (LAB, {"label_column": "time"}, "no such column"),
        (LAB, {"task": "regression"}, "Leave out data.task"),
        (LAB.assign(event=LAB.event + 1), {}, r"holds '2'.*lab:event:1=0,2=1"),
        ((np.zeros((20, 8, 8), np.uint8), np.arange(20) % 2), {}, "holds no table"),
    ],
)
def test_what_cannot_be_learnt_is_refused_by_name(lab, fields, said):
    with pytest.raises(UserError, match=said):
        opened(lab=lab, **fields)


@pytest.mark.parametrize(
    ("factor", "cure"), [(1 / 30.44, "30.44"), (1 / 365, "365.25"), (365, "0.0027")]
)
def test_another_unit_of_time_is_a_question_that_names_the_factor(factor, cure):
    field = FIELD.assign(time=FIELD.time * factor)
    (found,) = (domain := opened(field)[1]).scoring_findings
    assert (
        found.is_open and f"field:time:*{cure}" in found.message and "data.horizon" in found.message
    )
    assert not domain.findings  # a target's outcomes may decide nothing between the sites
    assert not questions(opened(field, mends="field:time:keep")[1])


@pytest.mark.parametrize(
    ("time", "event", "is_asked"),
    [
        *((*pair, True) for pair in [("time", "event"), ("dtime", "death"), ("futime", "label")]),
        *((*pair, True) for pair in [("OS_MONTHS", "OS_STATUS"), ("days_to_death", "outcome")]),
        *((*pair, True) for pair in [("Follow-up (years)", "y"), ("time", "DEATH_EVENT")]),
        *((*pair, False) for pair in [("Time", "Class"), ("protime", "status")]),
        *((*pair, False) for pair in [("time_in_hospital", "death"), ("duration", "ER Status")]),
    ],
)
def test_follow_up_among_the_predictors_is_a_question(time, event, is_asked):
    lab, field = (own.rename(columns={"time": time, "event": event}) for own in (LAB, FIELD))
    plain = {"time_column": "", "horizon": 0.0, "label_column": event}
    asked = questions(opened(field, lab, **plain)[1])
    assert [own.column for own in asked] == [time] * is_asked
    assert all("data.time_column" in own.message and "data.horizon" in own.message for own in asked)
    for cure in {"keep": time}, {"ignore": time}, {"mends": f"lab:{time}:keep"}:
        assert not questions(opened(field, lab, **plain, **cure)[1])


def test_a_flag_is_no_length_of_follow_up_whatever_its_heading():
    lab, field = (own.assign(ttr=own.index % 2) for own in (LAB, FIELD))
    assert not questions(opened(field, lab)[1])
    lab, field = (own.assign(ttr=np.where(own.index < 3, 90, 365)) for own in (LAB, FIELD))
    assert [own.column for own in questions(opened(field, lab)[1])] == ["ttr"]


@pytest.mark.parametrize(("declared", "asked"), [("boolean", []), ("number", ["ttr"])])
def test_with_a_codebook_only_the_declared_type_tells_a_flag(tmp_path, declared, asked):
    lab, field = (own.assign(ttr=own.index % 2) for own in (LAB, FIELD))
    lab.to_csv(tmp_path / "lab.csv", index=False)
    book, flags = tmp_path / "book.json", ["time_column=time", "horizon=365"]
    inspect.main(
        [f"--data={tmp_path}/lab.csv", f"--write_codebook={book}"]
        + [f"--config.data.{flag}" for flag in flags]
    )
    book.write_text(book.read_text().replace('"boolean"', f'"{declared}"'))
    domain = opened(field, lab, codebook=str(book), time_column="")[1]
    assert [own.column for own in questions(domain)] == asked


def test_another_endpoints_follow_up_is_a_question_too():
    lab, field = (own.assign(rtime=own.time / 2) for own in (LAB, FIELD))
    (asked,) = questions(opened(field, lab)[1])
    assert asked.column == "rtime" and "data.ignore" in asked.message


def test_a_drafted_codebook_names_the_time_and_passes_over_bad_rows(tmp_path, capsys):
    lab = LAB.assign(event=LAB.event.map({1: "dead", 0: "alive"}), share=2.5)
    lab.to_csv(path := tmp_path / "lab.csv", index=False)
    flags = "time_column=time", "horizon=365", "weight_column=share"
    book = tmp_path / "book.json"
    inspect.main(
        [f"--data={path}", f"--write_codebook={book}", *(f"--config.data.{f}" for f in flags)]
    )
    assert "The Kaplan-Meier risk by the horizon is " in capsys.readouterr().out
    roles = {own["name"]: own.get("role") for own in json.loads(book.read_text())["fields"]}
    assert (roles["time"], roles["event"], roles["share"]) == ("time", "label", "weight")
    lab.loc[0, "time"], lab.loc[1, "event"], lab.loc[2, "share"] = -1, "moved", -4
    _, domain = opened(lab, lab, codebook=str(book), time_column="")
    unknown = domain.train_names[np.flatnonzero(np.isnan(domain.train_annotations.times))]
    assert sorted(unknown) == ["0", "1", "2"]


@pytest.mark.parametrize("column", ["event", "time"])
def test_a_source_without_follow_up_is_refused_by_its_columns_names(column):
    with pytest.raises(UserError, match=r"column 'event' and a follow-up time in 'time'"):
        opened(lab=LAB.assign(**{column: np.nan}), label_column="event")
