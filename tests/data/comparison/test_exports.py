"""Files as surveys, R and laboratories write them."""

import numpy as np
import pandas as pd
import pytest

from fruda_jax import UserError
from tests.data.comparison.wards import inputs, named, opened, ward

FIELD = ward(1)


@pytest.mark.parametrize("words", [("Unchecked", "Checked"), ("off", "ON"), ("neg", "pos")])
def test_words_for_no_and_yes_are_the_sources_0_and_1(words):
    domain = opened(FIELD.assign(smoker=np.take(words, FIELD.smoker)))[1]
    np.testing.assert_array_equal(inputs(domain), inputs(opened(FIELD)[1]))


def test_a_column_of_unknown_words_gets_one_line_with_its_cure():
    with pytest.raises(UserError, match=r"299 more.*SITE:smoker:\w+=NUMBER") as caught:
        opened(FIELD.assign(smoker=np.take(["nie", "tak"], FIELD.smoker)))
    assert len(str(caught.value).splitlines()) == 1


@pytest.mark.parametrize("count", [1, 2, 3])
def test_rows_of_descriptions_under_the_header_are_skipped(tmp_path, count):
    header, rows = FIELD.to_csv(index=False).split("\n", 1)
    above = [",".join(f"about {name} {at}" for name in FIELD) for at in range(count)]
    (path := tmp_path / "field.csv").write_text("\n".join([header, *above, rows]))
    domain, clean = opened(path)[1], opened(FIELD)[1]
    assert len(domain.train) == 300 and domain.findings == ()
    np.testing.assert_allclose(domain.train[np.arange(300)].sum(0), inputs(clean).sum(0), 1e-5)


def test_headings_as_r_writes_them_are_matched():
    ours = {"glucose": "2h glucose", "temp": "temp (oral)"}
    theirs = {"glucose": "X2h.glucose", "temp": "temp..oral."}
    domain = opened(FIELD.rename(columns=theirs), ward(0).rename(columns=ours))[1]
    assert named(domain) == {"2h glucose": False, "temp (oral)": False}
    np.testing.assert_array_equal(np.sort(inputs(domain)), np.sort(inputs(opened(FIELD)[1])))


def test_a_transposed_table_is_called_so():
    genes = pd.DataFrame(np.random.default_rng(0).random((60, 12))).add_prefix("gene")
    turned = genes.T.add_prefix("cell").rename_axis("gene").reset_index()
    with pytest.raises(UserError, match="is transposed"):
        opened(turned, genes.assign(label=["a", "b"] * 30))


def test_a_code_for_gaps_among_numeric_labels_is_named_and_is_no_label():
    lab = ward(0).assign(label=(ward(5).weight / 3).mask(ward(0).index % 7 == 0, -999))
    task, domain = opened(lab, lab, site="lab")
    assert task.is_regression and "-999" in domain.findings[0].message
    assert np.isnan(domain.train_labels).sum() == 43 and np.nanmin(domain.train_labels) > 0


@pytest.mark.parametrize(
    ("draw", "is_regression"),
    [
        (lambda rng: rng.normal(80, 15, 2000).round(), True),
        (lambda rng: rng.integers(18, 91, 2000), True),
        (lambda rng: rng.integers(100, size=2000), False),
        (lambda rng: 1 + rng.integers(65, size=2000), False),
        (lambda rng: rng.choice(rng.choice(900, 40), 2000), False),
    ],
)
def test_whole_numbers_that_fill_a_range_are_amounts_and_numbered_classes_are_not(
    draw, is_regression
):
    lab = ward(0, 2000).assign(label=draw(np.random.default_rng(0)).astype(int))
    assert opened(FIELD.drop(columns="label"), lab)[0].is_regression == is_regression
