"""Series (time, channels), described by fixed random convolutions and by their spectra.

The convolutions follow ROCKET (Dempster et al. 2020). Nothing is trained, so every site computes
the same features, and a series may be of any length.
"""

import functools
from typing import NamedTuple

import numpy as np

from fruda_jax.data.domain import Task
from fruda_jax.data.settings import DataSettings
from fruda_jax.errors import UserError
from fruda_jax.frontends.frontend import Embedder, Frontend

TAPS = 9
DILATIONS = 8
KERNELS = 16  # of each dilation
WIDEST_DILATION = 256
MOST_BANDS, ALL_BANDS = 128, 512  # of one channel, and of all together
STRETCH = 4096  # steps that are convolved at once
FLOOR = 1e-3  # under a logarithm, as a share of the channel's spread


class Bank(NamedTuple):
    kernels: np.ndarray  # (dilations, kernels, taps * channels)
    thresholds: np.ndarray  # (dilations, kernels, 1)
    offsets: np.ndarray  # (dilations, taps), into the padded series
    reads: np.ndarray  # (dilations, kernels, channels): equal shares for the channels it reads


def task(raw_shape: tuple[int, ...], _: DataSettings) -> Task:
    width = len(features(np.zeros((1, raw_shape[1])), raw_shape[0]))
    preprocessing = {
        "model": "random convolutions",
        "model_digest": "series 1",  # raised when the features change
        "series_shape": list(raw_shape),
    }
    return Task("features", (width,), (), preprocessing)


def embedder(task: Task, _: DataSettings) -> Embedder:
    length, channels = task.preprocessing["series_shape"]

    def checked(series: np.ndarray) -> np.ndarray:
        if series.shape[1:] != (channels,) or not len(series):
            raise UserError(
                f"A series has shape {series.shape}, but the source's have {(length, channels)}. "
                "Give every domain the same channels, as (samples, time, channels)."
            )
        return features(series, length)

    return lambda samples: enumerate(map(checked, samples))


def features(series: np.ndarray, usual_length: int) -> np.ndarray:
    """The source's length sets the dilations and bands, whatever the length of this series."""
    x = np.ascontiguousarray(series.T, np.float64)
    mean = x.mean(axis=1, keepdims=True)
    spread = x.std(axis=1, keepdims=True)
    # So that channels in different units weigh alike. The logarithms get the spreads back.
    x = (x - mean) / np.where(spread > 0, spread, 1)
    level = np.log(np.maximum(spread, 1e-6 * np.abs(mean)) + 1e-20)
    bank = _bank(len(x), usual_length)
    magnitudes, shares = _responses(x.astype(np.float32), bank)
    powers = _bands(x, usual_length)
    parts = (mean, level, magnitudes + bank.reads @ level[:, 0], shares, powers + 2 * level)
    return np.concatenate([part.ravel() for part in parts]).astype(np.float32)


def _responses(x: np.ndarray, bank: Bank) -> tuple[np.ndarray, np.ndarray]:
    """Each kernel's log mean magnitude, and how often it exceeds its threshold."""
    channels, length = x.shape
    kernels, thresholds, offsets, _ = bank
    reach = offsets.max() // 2
    padded = np.zeros((channels, length + 2 * reach), np.float32)
    padded[:, reach : reach + length] = x
    shifted = np.lib.stride_tricks.sliding_window_view(padded, length, axis=1).swapaxes(0, 1)
    magnitude, above = np.zeros((2, *kernels.shape[:2]))
    for start in range(0, length, STRETCH):
        taps = shifted[offsets, :, start : start + STRETCH]
        response = kernels @ taps.reshape(len(kernels), TAPS * channels, -1)
        above += (response > thresholds).view(np.uint8).sum(axis=-1, dtype=np.uint16)
        magnitude += np.abs(response, out=response).sum(axis=-1)
    return np.log(magnitude / length + FLOOR), above / length


@functools.cache
def _bank(channels: int, length: int) -> Bank:
    random = np.random.RandomState(0)  # unlike a Generator's, its numbers will never change
    widest = np.clip((length - 1) // (TAPS - 1), 1, WIDEST_DILATION)
    dilations = (np.geomspace(1, widest, DILATIONS) + 1e-9).astype(int)
    weights = random.standard_normal((DILATIONS, KERNELS, TAPS, channels))
    weights -= weights.mean(axis=2, keepdims=True)
    # A kernel reads one to three channels.
    ranks = random.random_sample((DILATIONS, KERNELS, 1, channels)).argsort().argsort()
    read = ranks <= random.randint(3, size=(DILATIONS, KERNELS, 1, 1))
    weights = (weights * read).reshape(DILATIONS, KERNELS, -1)
    weights /= np.linalg.norm(weights, axis=-1, keepdims=True)
    thresholds = random.uniform(-1, 1, (DILATIONS, KERNELS, 1))
    offsets = dilations[:, None] * (np.arange(TAPS) - TAPS // 2) + widest * (TAPS // 2)
    reads = read[:, :, 0] / read.sum(axis=-1)
    return Bank(weights.astype(np.float32), thresholds.astype(np.float32), offsets, reads)


def _bands(x: np.ndarray, usual_length: int) -> np.ndarray:
    """The log share of each channel's power in bands of equal width."""
    channels, length = x.shape
    count = max(1, min(usual_length // 4, MOST_BANDS, ALL_BANDS // channels))
    size = max(length, 2 * count)
    power = np.abs(np.fft.rfft(x, size)[:, 1:]) ** 2 / length
    starts = np.arange(count + 1) * power.shape[1] // count
    return np.log(np.add.reduceat(power, starts[:-1], axis=1) / np.diff(starts) + FLOOR**2)


FRONTEND = Frontend(task, encoder="perceptron", embedder=embedder)
