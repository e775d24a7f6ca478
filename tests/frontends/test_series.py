import numpy as np
import pytest

from fruda_jax.data.settings import DataSettings
from fruda_jax.frontends import series, task_for
from fruda_jax.runtime.errors import UserError


@pytest.mark.parametrize("usual", [(1, 1), (2, 3), (9, 700), (128, 6), (20_000, 1)])
def test_any_shape_and_any_other_length_give_finite_features_of_one_width(usual):
    rng, (width,) = np.random.default_rng(0), task_for("series", usual, DataSettings()).shape
    for length in 1, 3, usual[0], 2 * usual[0] + 1:
        noise = rng.standard_normal((length, usual[1]))
        for x in noise, 1e30 * noise, 1e-30 * noise, 0 * noise, 0 * noise + 0.1:
            found = series.features(np.float32(x), usual[0])
            assert found.shape == (width,)
            assert np.isfinite(found).all()


@pytest.mark.parametrize("length", [256, 1000])
def test_a_tone_has_its_mean_spread_and_power_in_its_band_at_any_length(length):
    tone = 5 + 3 * np.sin(2 * np.pi * 42 / 256 * np.arange(length))
    mean, level, *bands = series.features(tone[:, None], 256)[:34]
    assert (mean, np.exp(level)) == pytest.approx((5, 3 / np.sqrt(2)), 0.01)
    assert np.argmax(bands) == 10  # of 32, each 4 cycles wide
    assert np.exp(bands).mean() == pytest.approx(4.5, 0.01)  # Parseval


def test_convolutions_equal_numpys_also_across_stretches(monkeypatch):
    monkeypatch.setattr(series, "STRETCH", 32)
    x = np.random.default_rng(0).standard_normal((2, 100), np.float32)
    kernels, thresholds, offsets = series._kernels(2, 100)
    found = series._shares_above(x, 100)
    for index in np.ndindex(found.shape):
        dilation = offsets[index[0], 1] - offsets[index[0], 0]
        dilated = np.zeros((8 * dilation + 1, 2))
        dilated[::dilation] = kernels[index].reshape(9, 2)
        response = sum(np.correlate(x[c], dilated[:, c], "same") for c in range(2))
        assert found[index] == np.mean(response > thresholds[index])


def test_the_features_that_stored_models_expect_do_not_change():
    found = series.features(np.sin(np.arange(192.0) ** 1.5).reshape(64, 3), 64)
    assert (len(found), found @ np.cos(np.arange(len(found)))) == pytest.approx(
        (290, -4.5539), abs=1e-3
    )


def test_other_channels_are_refused(settings, embed):
    with pytest.raises(UserError, match="same channels"):
        embed(task_for("series", (8, 2), settings), np.zeros((1, 8, 3), np.float32), settings)
