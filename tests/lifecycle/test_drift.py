"""What `predict` and `check` say of new samples."""

import csv
import io

import numpy as np
import pytest
from scipy.stats import mannwhitneyu

import fruda_jax
from fruda_jax import UserError, check, predict, report
from fruda_jax.lifecycle.drift.two_sample import Baseline, compared
from tests.data.comparison.wards import ward
from tests.instruments import sensors


def untidy(rng, count):
    """Plain, skewed, mostly zero, rare, coded, gappy and constant columns."""
    columns = [rng.normal(70, 9, count), rng.lognormal(0, 1.2, count)]
    columns += [rng.exponential(9, count) * (rng.random(count) < 0.3), rng.random(count) < 0.02]
    columns += [rng.integers(5, size=count), np.where(rng.random(count) < 0.4, np.nan, columns[0])]
    return np.stack([*columns, np.full(count, 3)], axis=1).astype(np.float32)


def has_moved(found):
    return np.abs(found[:6]).any(axis=0)


@pytest.mark.parametrize("count", [1, 5, 50, 1000])
def test_new_rows_of_the_same_kind_seldom_raise_an_alarm(count):
    rng = np.random.default_rng(count)
    alarms = [
        has_moved(compared(Baseline.of(untidy(rng, 300)), untidy(rng, count))).any()
        for _ in range(200)
    ]
    assert np.mean(alarms) <= 0.05


@pytest.mark.parametrize(("column", "factor"), [(0, 2.2), (0, 1 / 18), (1, 10), (2, 100), (5, 0.1)])
def test_another_unit_is_caught_from_fifty_rows(column, factor):
    rng = np.random.default_rng(0)
    own, factors = Baseline.of(untidy(rng, 300)), np.where(np.arange(7) == column, factor, 1)
    assert (
        np.mean([has_moved(compared(own, untidy(rng, 50) * factors))[column] for _ in range(100)])
        >= 0.95
    )


def test_the_mean_rank_is_mann_and_whitneys():
    rng = np.random.default_rng(0)
    own, new = 1 + rng.poisson(4, (2000, 1)), 1 + rng.poisson(7, (300, 1))
    share = mannwhitneyu(new[:, 0], own[:, 0]).statistic / (2000 * 300)
    assert compared(Baseline.of(1.0 * own), 1.0 * new).moved[0] == pytest.approx(
        share - 0.5, abs=0.01
    )


@pytest.fixture(scope="module")
def workdir(tmp_path_factory):
    workdir = tmp_path_factory.mktemp("run")
    fruda_jax.run(workdir, data={"lab": ward(0), "clinic": ward(1)})
    return workdir


@pytest.mark.parametrize("count", [1, 3, 300])
def test_predict_names_the_column_and_keeps_its_csv(workdir, tmp_path, count, caplog, capsys):
    flags, table = (
        [f"--workdir={workdir}", "--domain=clinic", str(tmp_path / "new.csv")],
        ward(2, count),
    )
    for factor in 1, 18:
        table.assign(glucose=table.glucose / factor).to_csv(tmp_path / "new.csv", index=False)
        assert predict.main(flags) == 0
        assert (
            ("in glucose (100% lie far outside the usual range)" in caplog.text)
            == (factor == 18)
            == bool(caplog.text)
        )
        lines = capsys.readouterr().out.splitlines()
        assert lines[0] == "path,label,confidence" and len(lines) == 1 + count


def test_check_gives_a_row_a_file_and_the_report_draws_them(workdir, tmp_path, capsys):
    table, flags = ward(3, 80), [f"--workdir={workdir}", "--domain=clinic"]
    months = {
        "1": table,
        "2": table.assign(glucose=table.glucose / 18),
        "3": table.drop(columns="temp"),
        "4<b>": table.assign(sex="M/F", weight=table.weight + 12),
    }
    for name, rows in months.items():
        rows.to_csv(tmp_path / f"{name}.csv", index=False)
    assert check.main([*flags, str(tmp_path / "1.csv")]) == 0
    capsys.readouterr()
    assert check.main([*flags, str(tmp_path)]) == 1
    rows = [*csv.DictReader(io.StringIO(capsys.readouterr().out))]
    assert [sorted(row["moved"].split("; ")) for row in rows] == [
        [""],
        ["glucose"],
        ["temp"],
        ["sex", "weight"],
    ]
    assert [row["samples"] for row in rows] == ["80"] * 4 and rows[1]["unfamiliar"] == "100.0"
    assert float(rows[0]["expected_accuracy"]) > 90 > 75 > float(rows[1]["expected_accuracy"])
    report.main([f"--workdir={workdir}"])
    page = (workdir / "report.html").read_text()
    assert "Checks for drift" in page and "4&lt;b&gt;.csv" in page


@pytest.mark.slow
def test_a_regressor_is_checked_once_its_command_has_kept_a_baseline(tmp_path):
    data, table = {"lab": sensors(0), "field": sensors(1)}, sensors(2, 60)
    table.to_csv(tmp_path / "a.csv", index=False)
    table.assign(flow=table.flow + 3).to_csv(tmp_path / "b.csv", index=False)
    fruda_jax.run(tmp_path / "run", data=data)
    (tmp_path / "run/nodes/field/baseline.npz").write_text("damaged")
    with pytest.raises(UserError, match="nothing to compare with"):
        fruda_jax.load_model(tmp_path / "run", "field").check(tmp_path / "a.csv")
    fruda_jax.run(tmp_path / "run", data=data)
    same, moved = fruda_jax.load_model(tmp_path / "run", "field").check(
        sorted(tmp_path.glob("*.csv"))
    )
    assert (same.moved, moved.moved) == (
        [],
        ["flow"],
    ) and moved.expected_rmse > 2 * same.expected_rmse


@pytest.mark.parametrize("part", [0, 0.1])
@pytest.mark.parametrize("column", [0, 1, 5])
def test_a_column_that_is_stuck_or_has_narrowed_is_caught(column, part):
    rng = np.random.default_rng(0)
    own, rows = Baseline.of(untidy(rng, 300)), untidy(rng, 60)
    middle = np.nanmedian(rows[:, column])
    rows[:, column] = middle + part * (rows[:, column] - middle)
    assert np.flatnonzero(has_moved(compared(own, rows))).tolist() == [column]


@pytest.mark.slow
def test_a_category_that_has_appeared_or_gone_is_caught(tmp_path):
    def with_units(seed, names=("north", "south", "intensive")):
        return ward(seed).assign(unit=np.take(names, np.digitize(np.arange(300) % 10, [5, 9])))

    fruda_jax.run(tmp_path / "run", data={"lab": with_units(0), "clinic": with_units(1)})
    for at, last in enumerate(["intensive", "ICU", "south"]):
        with_units(2, ("north", "south", last)).to_csv(tmp_path / f"{at}.csv", index=False)
    found = fruda_jax.load_model(tmp_path / "run", "clinic").check(sorted(tmp_path.glob("*.csv")))
    assert [row.moved for row in found] == [[], ["unit"], ["unit"]]
