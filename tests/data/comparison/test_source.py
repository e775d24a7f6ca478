"""How the source's own table is read, checked and split."""

import numpy as np
import pandas as pd
import pytest

from fruda_jax import UserError
from fruda_jax.algorithms.training.cross_validation import folds_of
from fruda_jax.data.readers import ArrayReader, open_reader
from fruda_jax.data.settings import DataSettings
from fruda_jax.protocol.splits import split
from tests.data.comparison.wards import inputs, named, opened, ward

LAB = ward(0)


@pytest.mark.parametrize("form", ["{} mg/dL", "{}mg/dl", "<{}", ">= {}", "\u2264{} mmHg"])
def test_cells_with_a_unit_or_a_limit_are_numbers(form):
    written = LAB.assign(glucose=[form.format(value) for value in LAB.glucose])
    np.testing.assert_array_equal(inputs(opened(written, written)[1]), inputs(opened(LAB)[1]))


def test_a_decimal_comma_before_a_unit_is_read(tmp_path):
    written = LAB[["weight", "label"]].assign(
        weight=[f"{w} kg".replace(".", ",") for w in LAB.weight]
    )
    written.to_csv(tmp_path / "lab.csv", sep=";", index=False)
    reader = open_reader(DataSettings(root=str(tmp_path), test_fraction=0), 0)
    rows = reader.domain("lab", reader.task("lab")).train[np.arange(300)]
    np.testing.assert_allclose(np.sort(rows[:, 0]), np.sort(LAB.weight), rtol=1e-6)


def test_bands_stay_a_category_and_mixed_units_are_never_read_as_one():
    bands = LAB.assign(age=np.where(LAB.age < 50, "<50", ">=50"))
    assert opened(bands, bands)[0].preprocessing["table"]["levels"]["age"] == ["<50", ">=50"]
    mixed = LAB.assign(
        weight=[f"{w} {'kg' if at % 3 else 'lb'}" for at, w in enumerate(LAB.weight)]
    )
    assert ["weight", "numbers in several units"] in opened(LAB, mixed)[0].preprocessing["table"][
        "left_out"
    ]
    with pytest.raises(UserError, match="weight has several units: kg, lb"):
        opened(mixed)


def test_numbers_that_are_codes_are_pointed_out_until_they_are_categories():
    codes = np.random.default_rng(0).choice([110, 272, 428], 300) + 100 * (LAB.label == "ill")
    lab = LAB.assign(dx=codes.mask(LAB.index % 9 == 0, 272))
    assert "data.categories" in opened(lab, lab)[1].findings[0].message
    task, domain = opened(lab, lab, categories="dx")
    assert "dx=428" in task.preprocessing["columns"] and domain.findings == ()


def test_a_leak_is_named_and_is_a_question_where_it_fails():
    def with_days(frame, are_treated):
        return frame.assign(days=np.where(are_treated, 5 + frame.index % 5, 0))

    lab, field = with_days(LAB, LAB.label == "ill"), ward(1)
    assert named(opened(with_days(field, field.label == "ill"), lab)[1]) == {"days": False}
    for are_treated in field.index % 2, False:
        assert opened(with_days(field, are_treated), lab)[1].findings[0].is_open


@pytest.mark.parametrize(("labels", "warns"), [([-1, 0, 1], True), ([-1, 1], False)])
def test_minus_one_among_other_classes_gets_a_warning_with_its_cure(labels, warns):
    lab = LAB.assign(label=np.resize(labels, 300))
    assert any("data.missing=-1" in f.message for f in opened(lab, lab)[1].findings) == warns
    if warns:
        assert opened(lab, lab, missing="-1")[0].classes == ("0", "1")


def people(heading, ids):
    return pd.concat([LAB] * 2, ignore_index=True).assign(
        pulse=np.arange(600) / 7, **{heading: ids}
    )


def sides(lab, **fields):
    """The rows of the test set, of the validation set and of each fold."""
    reader = ArrayReader({"lab": lab}, DataSettings(**fields), 0)
    domain = reader.domain("lab", reader.task("lab"))
    data = split(domain, 0, "test", hold_out=True)
    training, folds = (
        data.training.inputs.rows,
        folds_of(data.training.labels, data.training.groups),
    )
    parts = [data.validation.inputs.rows, *(training[folds == fold] for fold in range(3))]
    names = [
        domain.test_names[np.arange(len(domain.test))],
        *(domain.train_names[p] for p in parts),
    ]
    return [own.astype(int) for own in names]


@pytest.mark.parametrize(
    ("heading", "form", "fields"),
    [
        ("patient_id", "P{}", {}),
        ("Subject", "{}", {}),
        ("mrn", "7{}", {"ignore": "mrn"}),
        ("family", "F{}", {"group_column": "family"}),
    ],
)
def test_a_persons_rows_stay_in_one_fold_and_on_one_side(heading, form, fields):
    ids = np.array([form.format(row // 12) for row in range(600)])
    parts = sides(people(heading, ids), **fields)
    assert sum(len(set(ids[rows])) for rows in parts) == 50 and min(map(len, parts)) >= 48
    parted = sides(people(heading, ids), **fields | {"group_column": "none"})
    assert sum(len(set(ids[rows])) for rows in parted) > 150


def test_copies_of_a_row_stay_together_but_a_common_pattern_is_no_copy():
    assert sum(len(set(rows % 300)) for rows in sides(pd.concat([LAB] * 3))) == 300
    patterns = LAB[["smoker", "sex", "label"]]
    assert all(patterns.iloc[rows, :2].value_counts().size == 4 for rows in sides(patterns)[2:])


def test_a_group_column_must_be_there():
    with pytest.raises(UserError, match="group_column is 'person'"):
        opened(LAB, group_column="person")
