import numpy as np
import pytest

from tests.data.comparison.wards import inputs, opened


def waves(seed, steps=128, rate=1.0, cycles=(5, 8, 12)):
    rng = np.random.default_rng(seed)
    labels = np.arange(60) % 3
    phases = np.take(cycles, labels)[:, None, None] * np.arange(steps)[:, None] / 128 / rate
    series = np.sin(2 * np.pi * (phases + rng.random((60, 1, 2))))
    return np.float32(series + 0.05 * rng.normal(size=series.shape)), labels


@pytest.mark.parametrize("rate", [0.5, 2, 0.64])
def test_another_rate_is_resampled(rate):
    field = waves(1, round(128 * rate), rate)
    domain, clean = (opened(data, waves(0))[1] for data in (field, waves(1)))
    assert "resampled" in domain.findings[0].message and not domain.findings[0].is_open
    kept = opened(field, waves(0), mends="field:rate:keep")[1]
    loudest = [inputs(own)[:, 4:20].argmax(axis=1) for own in (clean, domain, kept)]  # of the bands
    assert np.mean(loudest[1] == loudest[0]) > 0.9 > 0.4 > np.mean(loudest[2] == loudest[0])


def test_a_shorter_cut_at_the_same_rate_is_named_and_left():
    domain = opened(waves(1, 64), waves(0))[1]
    assert "seems the same" in domain.findings[0].message and "mends" not in domain.own


def test_another_pace_at_the_same_length_is_a_question():
    (finding,) = opened(waves(1, rate=0.25), waves(0))[1].findings
    assert finding.is_open and "rate:*4" in finding.message
    assert opened(waves(1), waves(0))[1].findings == ()
