"""What the comparison finds in a table, what it mends, and what it leaves alone."""

import json
import re
import shlex

import numpy as np
import pytest
from scipy import stats

from fruda_jax import UserError
from fruda_jax.data import mends
from fruda_jax.data.comparison import reference, scales
from tests.data.comparison.wards import inputs, named, opened, ward

FIELD = ward(1)
CLEAN = inputs(opened(FIELD)[1])


def spoilt(**columns):
    return FIELD.assign(**columns)


def cure_in(domain):
    """The first setting that a finding suggests, as a shell would hand it over."""
    flag = re.search(r"--config\.data\.mends=('[^']*'|\S+)", domain.findings[0].message)[1]
    return shlex.split(flag)[0]


@pytest.mark.parametrize("seed", range(10))
def test_older_sicker_or_fewer_patients_are_no_fault(seed):
    rng = np.random.default_rng(seed)
    field = ward(seed + 1, rng.choice([15, 60, 400]), rng.choice([0, 0.1, 0.9, 1]))
    field = field.assign(age=field.age + rng.integers(35), glucose=field.glucose + rng.integers(30))
    assert opened(field)[1].findings == ()


@pytest.mark.parametrize(
    ("column", "values"),
    [
        ("glucose", FIELD.glucose / 18.016),
        ("weight", FIELD.weight * 2.2046),
        ("weight", FIELD.weight * 1000),
        ("temp", FIELD.temp * 1.8 + 32),
        ("temp", FIELD.temp + 273.15),
        ("age", FIELD.age * 12),
        ("sex", FIELD.sex.str[0]),
        ("sex", FIELD.sex.str.lower() + "."),
    ],
)
def test_a_plain_difference_is_mended_and_said(column, values):
    domain = opened(spoilt(**{column: values}))[1]
    assert named(domain) == {column: False}
    np.testing.assert_allclose(inputs(domain), CLEAN, rtol=1e-4)
    assert opened(spoilt(**{column: values}), mends=cure_in(domain))[1].findings == ()


def test_an_array_has_its_columns_named_by_position():
    lab, field = (frame.iloc[:, :5].to_numpy() for frame in (ward(0), FIELD))
    domain = opened(field / [18.016, 1, 1, 1, 1], (lab, ward(0).label))[1]
    assert named(domain) == {"1": False}
    np.testing.assert_allclose(inputs(domain), field, rtol=1e-4)


@pytest.mark.parametrize("value", [0, -1, -9, -999, 999, 9999, 99.9])
@pytest.mark.parametrize("site", ["field", "lab"])
def test_a_value_for_gaps_is_read_as_a_gap(value, site):
    is_gap = np.arange(300) % 7 == 0
    frames = [FIELD.assign(temp=FIELD.temp.mask(is_gap, gap)) for gap in (value, np.nan)]
    marked, empty = (opened(f, f if site == "lab" else None, site)[1] for f in frames)
    if (site, value) == ("lab", 0):  # with nothing to compare it with, zero may be real
        assert (inputs(marked) == 0).sum() > (inputs(empty) == 0).sum()
        return
    assert named(marked) == {"temp": False}
    np.testing.assert_allclose(inputs(marked), inputs(empty), rtol=1e-6)


@pytest.mark.parametrize(
    "columns",
    [
        {"smoker": FIELD.smoker + 1},
        {"smoker": 2 - FIELD.smoker},
        {"smoker": 1 - FIELD.smoker},
        {"glucose": FIELD.glucose * 3.3},
        {"glucose": FIELD.glucose.mask(FIELD.index % 5 == 0, 4321)},
    ],
)
def test_an_unclear_difference_is_a_question_that_the_suggested_setting_settles(columns):
    (column,), domain = columns, opened(spoilt(**columns))[1]
    assert named(domain) == {column: True}
    cured = opened(spoilt(**columns), mends=cure_in(domain))[1]
    assert cured.findings == ()
    assert np.isclose(inputs(cured), CLEAN, rtol=0.1).mean(axis=0).min() > 0.8
    assert opened(spoilt(**columns), mends=f"field:{column}:keep")[1].findings == ()


def test_a_wrong_mend_is_caught_in_turn():
    field = spoilt(smoker=2 - FIELD.smoker, glucose=FIELD.glucose / 18)
    domain = opened(field, mends="field:smoker:1=0,2=1; field:glucose:*180")[1]
    assert named(domain) == {"smoker": True, "glucose": True}


def test_categories_in_another_language_are_a_question():
    field = spoilt(sex=FIELD.sex.map({"Male": "Hombre", "Female": "Mujer"}))
    assert named(opened(field)[1]) == {"sex": True}
    cured = opened(field, mends="field:sex:Hombre=Male,Mujer=female")[1]
    np.testing.assert_array_equal(inputs(cured), CLEAN)


def test_a_new_category_beside_the_old_ones_is_not_taken_for_one_of_them():
    lab = ward(0).replace({"Male": "M", "Female": "F"})
    field = spoilt(sex=FIELD.sex.str[0].mask(FIELD.index % 4 == 0, "Mixed"))
    assert opened(field, lab)[1].findings == ()


@pytest.mark.parametrize("heading", ["Glucose (mg/dL)", "glucose_mg_dl", "Gl\u00fccose [mg/dl]"])
def test_a_heading_with_a_unit_is_matched(heading):
    domain = opened(FIELD.rename(columns={"glucose": heading}))[1]
    assert named(domain) == {"glucose": False}
    np.testing.assert_array_equal(inputs(domain), CLEAN)


@pytest.mark.parametrize("heading", ["Glucose (2h)", "sugar: 'a;b', $(x)"])
def test_another_heading_is_a_question_and_its_cure_is_safe_to_paste(heading):
    field = FIELD.rename(columns={"glucose": heading})
    domain = opened(field)[1]
    assert named(domain) == {"glucose": True}
    flag = mends.flag("field", "glucose", f"from {mends.escaped(heading)}")
    assert flag in domain.findings[0].message
    (word,) = shlex.split(flag)
    np.testing.assert_array_equal(inputs(opened(field, mends=word.partition("=")[2])[1]), CLEAN)


def test_rows_far_from_every_class_are_counted_but_a_shift_of_all_is_not():
    domain = opened(spoilt(pulse=FIELD.pulse + 90 * (FIELD.index % 4 == 0)))[1]
    assert named(domain) == {"pulse": False} and domain.unfamiliar == 0.25
    assert opened(spoilt(pulse=FIELD.pulse + 40))[1].unfamiliar == 0


def test_many_columns_that_move_together_are_left_to_the_moves():
    numbers = ["glucose", "temp", "weight", "age", "pulse"]
    domain = opened(spoilt(**{name: 3 * FIELD[name] for name in numbers}))[1]
    (finding,) = domain.findings
    assert "another instrument" in finding.message and not finding.is_open
    assert "mends" not in domain.own


def test_the_sources_statistics_hold_no_extreme_and_no_rare_value():
    lab = ward(0)
    plain = opened(FIELD, lab)[0].preprocessing["reference"]
    lab.loc[lab.weight.idxmax(), "weight"], lab.loc[lab.age.idxmin(), "age"] = 131.7, 3.3
    odd = opened(FIELD, lab)[0].preprocessing["reference"]
    assert [c["quantiles"] for c in odd["columns"]] == [c["quantiles"] for c in plain["columns"]]
    assert not re.search(r"131\.7|\b3\.3", json.dumps(odd))


@pytest.mark.parametrize(
    "damage", [{"quantiles": [[5, 4, 3, 2, 1]]}, {"weight": "x"}, {"partners": []}, {"new": 1}]
)
def test_a_damaged_description_is_refused(damage):
    task = opened(FIELD)[0]
    task.preprocessing["reference"]["columns"][0].update(damage)
    with pytest.raises(UserError, match="damaged"):
        reference.Reference.of(task)


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("field:glucose", "SITE:COLUMN:RULE"),
        ("field:glucose:times 18", "the rule 'times 18'"),
        ("field:glucose:*0", "the rule"),
        ("field:glukose:*18", "names 'glukose' at field"),
        ("field:sex:M=Man", "one of Female, Male"),
        ("field:smoker:2=two", "a number, or gap"),
    ],
)
def test_a_mistaken_setting_is_refused(setting, message):
    with pytest.raises(UserError, match=message):
        opened(FIELD, mends=setting)


@pytest.mark.parametrize("seed", range(3))
def test_the_correlation_is_spearmans(seed):
    a, b = np.random.default_rng(seed).integers(5, size=(2, 80)).astype(float)
    a[:7] = np.nan
    expected = stats.spearmanr(a, a + b, nan_policy="omit").statistic
    assert reference.correlation(a, a + b) == pytest.approx(expected)


@pytest.mark.parametrize("shift", [0, 0.5, 1, 2])
def test_the_distance_from_one_class_is_kolmogorovs(shift):
    values = stats.norm.ppf(np.linspace(0.001, 0.999, 999), shift)
    fit = scales.Fit([stats.norm.ppf(reference.LEVELS).tolist()], values)
    expected = 2 * stats.norm.cdf(shift / 2) - 1
    assert fit.distance(scales.Conversion(1)) == pytest.approx(expected, abs=0.04)


@pytest.mark.parametrize("seed", range(2, 12, 2))
def test_a_reversed_flag_is_cured_by_its_codes_and_not_by_a_sign(seed):
    lab, field = ward(seed), ward(seed + 1)
    reversed_flag = field.assign(smoker=1 - field.smoker)
    domain = opened(reversed_flag, lab)[1]
    assert named(domain) == {"smoker": True}
    cured, clean = opened(reversed_flag, lab, mends=cure_in(domain))[1], opened(field, lab)[1]
    np.testing.assert_array_equal(inputs(cured), inputs(clean))
