"""Turns a wave into a log-mel image that ignores gain, silence at the ends, and length."""

import functools
import math

import numpy as np

from fruda_jax.data.domain import Task

_WINDOW_SECONDS = 0.032
_SILENCE_DB = 30  # sound this far below the loudest moment is silence
_RANGE_DB = 50  # the dynamic range; anything fainter is mostly the recorder's noise


def resampled(wave: np.ndarray, rate: int, wanted_rate: int) -> np.ndarray:
    if rate == wanted_rate:
        return wave
    from scipy.signal import resample_poly

    return resample_poly(wave, wanted_rate, rate)


def is_wideband(wave: np.ndarray, rate: int) -> bool:
    """Whether resampling to 8 kHz would lose sound. The file's own rate does not tell."""
    if rate <= 8000:
        return False
    power = np.abs(np.fft.rfft(wave - wave.mean())) ** 2
    return bool(power[np.fft.rfftfreq(len(wave), 1 / rate) > 4700].sum() > 1e-4 * power.sum())


def log_mel(wave: np.ndarray, rate: int, task: Task) -> np.ndarray:
    """A clip's log-mel spectrogram, (frames, bands, 1), with mean 0 and variance 1.

    The frames span the clip's loud part.
    """
    frames, bands, _ = task.shape
    wanted_rate = task.preprocessing["sample_rate"]
    wave = np.trim_zeros(wave)
    if len(wave) < 2 or not np.ptp(wave):
        return np.zeros(task.shape, np.float32)
    wave = (wave - wave.mean()) / np.ptp(wave)
    wave = resampled(wave, rate, wanted_rate)
    window = round(_WINDOW_SECONDS * wanted_rate)
    wave = _without_silence(wave, window)
    # A long clip needs several windows a frame, or sound would fall between them.
    windows_a_frame = math.ceil(2 * len(wave) / (window * frames))
    starts = np.linspace(0, len(wave), frames * windows_a_frame).round().astype(int)
    slices = np.lib.stride_tricks.sliding_window_view(np.pad(wave, window // 2), window)[starts]
    power = np.abs(np.fft.rfft(slices * np.hanning(window))) ** 2
    mel = power.reshape(frames, windows_a_frame, -1).mean(axis=1)
    mel = mel @ _mel_filters(bands, window, wanted_rate)
    image = np.log(mel + mel.max() * 10 ** (-_RANGE_DB / 10) + 1e-30)
    return ((image - image.mean()) / (image.std() + 1e-6)).astype(np.float32)[..., None]


def _without_silence(wave: np.ndarray, window: int) -> np.ndarray:
    total = np.cumsum(np.pad(wave**2, window // 2))
    energy = total[window:] - total[:-window]
    loud = np.flatnonzero(energy >= energy.max() * 10 ** (-_SILENCE_DB / 10))
    return wave[loud[0] : loud[-1] + 1]


@functools.cache
def _mel_filters(bands: int, window: int, rate: int) -> np.ndarray:
    """The triangular mel filter bank, (frequencies, bands), from 60 Hz to near half the rate."""
    edges = np.geomspace(700 + 60, 700 + 0.475 * rate, bands + 2) - 700
    frequencies = np.fft.rfftfreq(window, 1 / rate)
    return np.stack([np.interp(frequencies, edges[b : b + 3], (0, 1, 0)) for b in range(bands)], 1)
