"""Rival readings of a whole site, and columns that hold two units."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest

from fruda_jax import UserError
from fruda_jax.data import mends
from fruda_jax.data.comparison import hypotheses
from fruda_jax.data.comparison.joint import Joint, SiteFit
from tests.data.comparison.wards import inputs, named, opened, ward
from tests.instruments import spectra


def vessels(seed, count=400):
    """The two widths are alike by themselves, but go with the class in opposite ways."""
    rng = np.random.default_rng(seed)
    ill = rng.random(count) < 0.5
    columns = np.c_[20 + 4 * ill, 24 - 4 * ill, 50 + 5 * ill, 7 - 2 * ill, 0.5 * ill]
    frame = pd.DataFrame(columns + rng.normal(size=(count, 5)) * [1.5, 1.5, 3, 1, 0.2])
    frame.columns = ["front", "side", "flow", "wall", "tilt"]
    return frame.round(2).assign(label=np.where(ill, "ill", "well"))


def motion(seed, count=90):
    rng = np.random.default_rng(seed)
    labels, steps = np.arange(count) % 3, np.arange(96)[:, None] / 96
    phases = (3 + 2 * labels)[:, None, None] * steps + rng.random((count, 1, 1))
    series = np.sin(2 * np.pi * phases) * [1, 0.5, 2] + [0.5, 9, -3]
    return np.float32(series + 0.2 * rng.normal(size=series.shape)), labels


def absorbances(seed, wavelengths=range(1100, 1220, 2), heading=str):
    values, labels = spectra(seed)
    rows = [np.interp(wavelengths, range(1100, 1220, 2), row / 20) for row in values]
    return pd.DataFrame(rows, columns=[*map(heading, wavelengths)]).assign(label=labels)


@pytest.mark.parametrize("seed", range(1, 6))
def test_sites_that_are_only_older_or_sicker_are_left_alone(seed):
    field = ward(seed, 150, ill_share=seed / 6)
    assert opened(field.assign(age=field.age + 12, pulse=field.pulse * 1.1))[1].findings == ()


@pytest.mark.parametrize("pair", [("front", "side"), ("flow", "wall")])
def test_swapped_columns_are_both_named_and_swapped_back(pair):
    field = vessels(1).rename(columns=dict(zip(pair, pair[::-1], strict=True)))
    domain, clean = (opened(own, vessels(0))[1] for own in (field, vessels(1)))
    (finding,) = domain.findings
    assert not finding.is_open and all(f"'{name}'" in finding.message for name in pair)
    np.testing.assert_array_equal(inputs(domain), inputs(clean))

    undone = shlex.split(finding.message.partition("--config.data.mends=")[2])[0]
    kept = opened(field, vessels(0), mends=undone)[1]
    assert not named(kept).keys() & pair and (inputs(kept) != inputs(clean)).any()
    given = opened(field, vessels(0), mends=f"field:{pair[0]}:swap {pair[1]}")[1]
    np.testing.assert_array_equal(inputs(given), inputs(clean))


def test_a_column_of_the_other_sign_is_turned():
    field = vessels(1).assign(tilt=-vessels(1).tilt)
    domain, clean = (opened(own, vessels(0))[1] for own in (field, vessels(1)))
    assert named(domain) == {"tilt": False}
    np.testing.assert_array_equal(inputs(domain), inputs(clean))


@pytest.mark.parametrize(
    ("order", "signs"),
    [([0, 2, 1], [1, 1, 1]), ([2, 0, 1], [1, 1, 1]), ([0, 1, 2], [-1, -1, -1])],
)
def test_channels_in_another_order_or_sense_are_put_right(order, signs):
    series, labels = motion(1)
    spoilt = series[..., order] * np.float32(signs), labels
    domain, clean = (opened(own, motion(0))[1] for own in (spoilt, motion(1)))
    assert [finding.is_open for finding in domain.findings] == [False] and clean.findings == ()
    np.testing.assert_allclose(inputs(domain), inputs(clean), atol=1e-4)


@pytest.mark.parametrize("seed", range(5))
def test_the_setting_for_any_order_gives_that_order(seed):
    names = [*"abcde"]
    order = np.random.default_rng(seed).permutation(names).tolist()
    wanted = {n: mends.Mend(swap=o) for n, o in zip(names, order, strict=True) if n != o}
    text = shlex.split(mends.setting("field", wanted))[0].partition("=")[2]
    assert {n: m for n, m in mends.parsed(text)["field"].items() if m.swap} == wanted


@pytest.mark.parametrize(
    ("rule", "message"), [("temp:swap pulze", "names 'pulze'"), ("sex:swap temp", "only columns")]
)
def test_a_swap_that_cannot_be_made_is_refused(rule, message):
    with pytest.raises(UserError, match=message):
        opened(ward(1), mends=f"field:{rule}")


@pytest.mark.parametrize(
    ("column", "convert"), [("temp", lambda c: c * 1.8 + 32), ("glucose", lambda c: c / 18.016)]
)
def test_a_few_rows_in_another_unit_are_named_and_mended(column, convert):
    field, is_odd = ward(1), np.arange(300) % 12 == 5
    domain = opened(field.assign(**{column: field[column].mask(is_odd, convert)}))[1]
    assert named(domain) == {column: False}
    rows = re.search(r"in the rows ([\d, ]+) \(counted from 0\)", domain.findings[0].message)[1]
    assert [*map(int, rows.split(","))] == np.flatnonzero(is_odd).tolist()
    np.testing.assert_allclose(inputs(domain), inputs(opened(field)[1]), rtol=1e-3)


def test_rows_in_a_unit_that_is_not_known_are_a_question_that_its_setting_settles():
    field = ward(1)
    field = field.assign(glucose=field.glucose.mask(field.index % 10 == 0, field.glucose * 7.3))
    (finding,) = opened(field)[1].findings
    setting = re.search(r"mends=('.*?')", finding.message)[1]
    assert finding.is_open and opened(field, mends=setting.strip("'"))[1].findings == ()


@pytest.mark.parametrize("scale", [1, 100])
def test_reflectance_becomes_the_sources_absorbance(scale):
    field = absorbances(1)
    field.iloc[:, :-1] = scale * 10 ** -field.iloc[:, :-1]
    domain, clean = (opened(own, absorbances(0))[1] for own in (field, absorbances(1)))
    # Any further finding is about the source's own columns, and so the clean site has it too.
    assert "reflectance" in domain.findings[0].message and clean.findings == domain.findings[1:]
    np.testing.assert_allclose(inputs(domain), inputs(clean), atol=1e-4)


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"wavelengths": np.arange(1099.5, 1220, 1.5)}, "interpolated"),
        ({"heading": "X{}".format}, "by wavelength"),
        ({"heading": "{} nm".format}, "by wavelength"),
    ],
)
def test_bands_on_another_grid_or_under_other_headings_are_matched(changes, said):
    domain, clean = (opened(absorbances(1, **own), absorbances(0))[1] for own in (changes, {}))
    assert said in domain.findings[0].message
    np.testing.assert_allclose(inputs(domain), inputs(clean), atol=0.01)


def test_numbered_columns_that_are_no_spectrum_are_not_interpolated():
    def answers(seed, numbers):
        values = np.random.default_rng(seed).normal(size=(100, 30))
        return pd.DataFrame(values, columns=[f"q{n}" for n in numbers]).assign(label=[0, 1] * 50)

    with pytest.raises(UserError, match="lacks the source's columns"):
        opened(answers(1, range(1, 60, 2)), answers(0, range(0, 60, 2)))


@pytest.mark.parametrize("mix", [(1, 3, 9, 27), (0, 0, 1, 1), (1, 9, 9, 1), (3, 27, 1, 9)])
def test_another_class_mix_is_not_taken_for_another_order_of_columns(mix):
    def markers(seed, mix):
        rng = np.random.default_rng(seed)
        labels = rng.choice(4, 1000, p=np.divide(mix, sum(mix)))
        # With markers that are exactly alike, the two would give the same distribution.
        values = 4 * np.eye(4, 5)[labels] + rng.normal(size=(1000, 5))
        return np.float32(values + 10 * np.arange(1, 6)), labels

    assert opened(markers(1, mix), markers(0, (27, 9, 3, 1)))[1].findings == ()


def test_columns_that_play_like_parts_are_not_rearranged_on_the_word_of_offsets():
    """Each column scores one class, so any other order would exchange the classes."""
    labels, parts = np.arange(400) % 4, [*range(4)]

    def site(seed):
        rng = np.random.default_rng(seed)
        return np.eye(4)[labels] + rng.normal(0, 0.1, 4) + rng.normal(0, 0.1, (400, 4))

    fits = (
        SiteFit(Joint.of_samples([*"abcd"], site(seed), labels), site(seed + 1))
        for seed in range(0, 80, 2)
    )
    winners = [own for fit in fits if (own := hypotheses.rearranged(fit, "abcd", parts, parts))]
    # Over half of the 40 sites have a reading that fits better. Unusually large offsets still ask.
    assert len(winners) <= 5 and not any(own.is_clear for own in winners)
