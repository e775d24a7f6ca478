import numpy as np
import pytest
import soundfile
from scipy.signal import resample_poly

from fruda_jax.data.domain import Task
from fruda_jax.data.formats import sound
from fruda_jax.data.readers import read_for_prediction
from fruda_jax.data.settings import DataSettings
from fruda_jax.runtime.errors import UserError

TASK = Task("audio", (32, 32, 1), ("a", "b"), {"sample_rate": 8000})


def tones(first, second, seconds=0.5, rate=8000):
    """Two notes, on the 16-bit grid so that every wider format stores them exactly."""
    time = np.arange(int(seconds * rate)) / rate
    notes = [np.sin(2 * np.pi * pitch * time) * np.hanning(len(time)) for pitch in (first, second)]
    return np.round(np.concatenate(notes) * 2**14) / 2**15


WAVE = tones(500, 2000)


@pytest.fixture
def spectrogram(tmp_path, everything):
    def spectrogram(wave, rate=8000, name="clip.wav", subtype="PCM_16"):
        soundfile.write(tmp_path / name, wave, rate, subtype)
        return everything(read_for_prediction([tmp_path / name], TASK, DataSettings())[1])[
            0, ..., 0
        ]

    return spectrogram


def test_notes_land_in_their_mel_bands_in_order(spectrogram):
    image = spectrogram(WAVE)
    mels = 2595 * np.log10(1 + np.array([60, 3800, 500, 2000]) / 700)
    centres = np.linspace(mels[0], mels[1], 34)[1:-1]
    expected = [np.abs(centres - mel).argmin() for mel in mels[2:]]
    assert image[[8, 24]].argmax(axis=1).tolist() == expected
    assert (image.mean(), image.std()) == pytest.approx((0, 1), abs=1e-4)


def test_lossless_variants_give_the_same_bits(spectrogram):
    clean = spectrogram(WAVE)
    for variant in (
        spectrogram(WAVE, subtype="PCM_24"),
        spectrogram(WAVE, subtype="FLOAT"),
        spectrogram(WAVE, name="clip.FLAC"),
        spectrogram(np.stack([WAVE, WAVE], axis=1)),
        spectrogram(np.pad(WAVE, (5000, 900))),
        spectrogram(WAVE / 64, subtype="FLOAT"),
    ):
        assert np.array_equal(variant, clean)


def test_lossy_variants_stay_close(spectrogram):
    clean = spectrogram(WAVE)
    hiss = np.random.default_rng(0).normal(0, 3e-4, len(WAVE) + 16000)
    for variant in (
        spectrogram(resample_poly(WAVE, 441, 80), 44100),
        spectrogram(WAVE, subtype="PCM_U8"),
        spectrogram(np.pad(WAVE, 8000) + hiss),
        spectrogram(tones(500, 2000, seconds=3)),
    ):
        assert np.corrcoef(variant.ravel(), clean.ravel())[0, 1] > 0.97
    assert np.corrcoef(spectrogram(tones(2000, 500)).ravel(), clean.ravel())[0, 1] < 0.3


def test_silent_and_tiny_clips_are_finite(spectrogram):
    assert not spectrogram(np.zeros(100)).any()
    assert np.isfinite(spectrogram(np.array([0.1, -0.2, 0.3]))).all()


@pytest.mark.parametrize(("pitch", "rate"), [(2000, 8000), (6000, 16000)])
def test_the_sources_bandwidth_sets_the_rate(tmp_path, load, pitch, rate):
    for label, first in (("low", 300), ("high", 900)):
        (tmp_path / "a" / label).mkdir(parents=True)
        soundfile.write(tmp_path / "a" / label / "0.wav", tones(first, pitch, rate=44100), 44100)
    expected = Task("audio", (32, 32, 1), ("high", "low"), {"sample_rate": rate}, frontend="audio")
    assert load(tmp_path, audio_input="spectrogram").task == expected


def test_bad_clips_are_listed_together(tmp_path):
    soundfile.write(tmp_path / "cut.wav", WAVE, 8000)
    (tmp_path / "cut.wav").write_bytes((tmp_path / "cut.wav").read_bytes()[:3000])
    soundfile.write(tmp_path / "empty.wav", WAVE[:0], 8000)
    soundfile.write(tmp_path / "long.flac", np.zeros(601_000), 1000)
    (tmp_path / "text.wav").write_text("not sound")
    expected = r"(?s)cut.wav.*truncated.*empty.wav.*long.flac.*600 seconds.*text.wav"
    with pytest.raises(UserError, match=expected):
        read_for_prediction([tmp_path], TASK, DataSettings())


def test_spoken_digits_keep_their_name_split_and_content(shared_data, load):
    got = load(shared_data("fsdd"), "jackson", reader="mic2mic")
    assert got.domain.description.startswith("450 training and 50 test spoken digits")
    assert np.bincount(got.domain.test_labels).tolist() == [5] * 10
    flat = got.x.reshape(500, 32 * 40)
    nearest = (flat[450:] @ flat[:450].T).argmax(axis=1)
    assert (got.y[nearest] == got.y[450:]).mean() >= 0.9


def test_a_cut_off_mp3_gives_only_the_sound_that_is_there(tmp_path, caplog):
    path = tmp_path / "cut.mp3"
    soundfile.write(path, tones(500, 2000, seconds=10), 8000)
    whole, _ = sound.FORMAT.open(path)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    wave, _ = sound.FORMAT.open(path)
    assert 0.3 < len(wave) / len(whole) < 0.7
    assert np.allclose(wave[:-2000], whole[: len(wave) - 2000], atol=1e-3)
    assert "is cut off" in caplog.text


def test_a_flac_with_no_length_in_its_header(tmp_path):
    for name, wave, rate in (("short", WAVE, 8000), ("long", np.zeros(601_000), 1000)):
        soundfile.write(path := tmp_path / f"{name}.flac", wave, rate)
        data = bytearray(path.read_bytes())
        data[22:42] = bytes(20)  # the count of samples, and their checksum
        path.write_bytes(data)
    assert np.array_equal(sound.FORMAT.open(tmp_path / "short.flac")[0], WAVE)
    with pytest.raises(UserError, match="600 seconds"):
        sound.FORMAT.open(tmp_path / "long.flac")


def test_a_channel_that_is_wired_the_other_way_round_does_not_cancel_the_other(spectrogram):
    opposed, alike = (spectrogram(np.c_[WAVE, sign * WAVE], subtype="FLOAT") for sign in (-1, 1))
    np.testing.assert_allclose(opposed, alike, atol=1e-4)
