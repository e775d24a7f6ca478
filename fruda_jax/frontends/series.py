"""Series (time, channels), described by their spectra, their shapes and random convolutions.

Nothing is trained, so every site computes the same features, and a series may be of any length.
The convolutions follow ROCKET (Dempster et al. 2020).
"""

import functools
from collections.abc import Sequence

import numpy as np

from fruda_jax.data.domain import Task
from fruda_jax.data.settings import DataSettings
from fruda_jax.frontends.frontend import Embedder, Frontend
from fruda_jax.runtime.errors import UserError

# The most frequency bands and time segments: (for one channel, for all channels together).
EVEN_BANDS, WIDENING_BANDS, SEGMENTS = (128, 512), (48, 192), (16, 64)
# The quantile levels lie closer together in the tails, where peaks and faults show.
QUANTILES = (0, 0.02, 0.1, 0.25, 0.5, 0.75, 0.9, 0.98, 1)
MOST_PAIRS = 256  # the most pairs of channels whose correlation is taken; neighbours come first
MOST_PAIRED = 6  # the most channels for which an outline holds their correlations
# The number of an outline's figures for each channel, and how many of them, at the start, change
# with the channel's sign.
OF_A_CHANNEL, SIGNED = 6, 2
# Random dilated kernels, as in ROCKET (Dempster et al. 2020), with MiniRocket's nine taps.
TAPS, DILATIONS, KERNELS_A_DILATION, WIDEST_DILATION = 9, 8, 4, 256
STRETCH = 4096  # the time steps that are convolved at once
FLOOR = 1e-6  # the floor under a band's power, as a share of the channel's power


def task(raw_shape: tuple[int, ...], _: DataSettings) -> Task:
    preprocessing = {
        "model": "spectra and random convolutions",
        "model_digest": "series 1",  # raised when the features change
        "series_shape": list(raw_shape),
    }
    return Task("features", (width(raw_shape),), (), preprocessing)


def width(raw_shape: Sequence[int]) -> int:
    return len(features(np.zeros((1, raw_shape[1])), raw_shape[0]))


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
    """The feature vector of one series of shape (time, channels).

    The source's `usual_length` sets the bands and dilations, whatever the length of this series.
    """
    x, mean, level, unit = _normalised(series)
    even, widening, segments = _edges(len(x), usual_length)
    power = _power(unit)
    first, second = _pairs(len(x))
    parts = (
        mean,
        level,
        np.log(_means(power, even) + FLOOR) + 2 * level,
        np.log(_means(power, widening) + FLOOR) + 2 * level,
        np.log(_means(_power(np.abs(unit)), widening) + FLOOR),  # the envelope's rhythms
        np.quantile(unit, QUANTILES, axis=1),
        (unit @ unit.T)[first, second] / len(series),
        _means(unit, segments),
        _shares_above(unit.astype(np.float32), usual_length),
    )
    return np.concatenate([part.ravel() for part in parts]).astype(np.float32)


def outline(series: np.ndarray, usual_length: int) -> np.ndarray:
    """A few of the `features`, which tell the channels apart and are quick to find.

    For each channel in turn they are its mean, median, level and three bands' powers. Then come the
    correlations of the `outlined_pairs`.
    """
    x, mean, level, unit = _normalised(series)
    even = _edges(len(x), usual_length)[0]
    powers = np.log(_means(_power(unit), even) + FLOOR) + 2 * level
    figures = np.c_[mean, np.median(unit, axis=1), level, powers[:, _outlined_bands(even)]]
    return np.append(figures, (unit @ unit.T)[outlined_pairs(len(x))] / len(series))


def outline_places(raw_shape: Sequence[int]) -> np.ndarray:
    """Where each figure of the `outline` is among the `features`."""
    length, channels = raw_shape
    even, widening, _ = _edges(channels, length)
    own, bands = np.arange(channels), len(even) - 1
    quantiles = channels * (2 + bands + 2 * (len(widening) - 1))
    powers = 2 * channels + bands * own[:, None] + _outlined_bands(even)
    figures = np.c_[own, quantiles + channels * QUANTILES.index(0.5) + own, channels + own, powers]
    pairs = np.arange(len(outlined_pairs(channels)[0]))
    return np.append(figures, quantiles + channels * len(QUANTILES) + pairs)


def outlined_pairs(channels: int) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of channels in an outline: all of them up to MOST_PAIRED channels, else none."""
    return _pairs(channels if channels <= MOST_PAIRED else 1)


def _outlined_bands(edges: np.ndarray) -> np.ndarray:
    return np.array([0, 1, 2]) * (len(edges) - 1) // 4


def _normalised(series: np.ndarray) -> tuple[np.ndarray, ...]:
    """The channels as rows, their means, their log standard deviations, and their z-scores.

    The z-scores make channels in different units weigh alike.
    """
    x = np.ascontiguousarray(series.T, np.float64)
    mean, spread = x.mean(axis=1, keepdims=True), x.std(axis=1, keepdims=True)
    level = np.log(np.maximum(spread, 1e-6 * np.abs(mean)) + 1e-20)
    return x, mean, level, (x - mean) / np.exp(level)


def _power(x: np.ndarray) -> np.ndarray:
    """Each row's power spectrum, from the lowest frequency above zero to half the sampling rate."""
    return np.abs(np.fft.rfft(x, max(2, x.shape[1]))[:, 1:]) ** 2 / x.shape[1]


def _means(rows: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Each row's mean between consecutive `edges`, which are fractions of its length.

    A value that an edge cuts counts in part on each side.
    """
    places = edges * rows.shape[1]
    whole = np.minimum(places.astype(int), rows.shape[1] - 1)
    totals = np.cumsum(rows, axis=1)[:, whole] - (whole + 1 - places) * rows[:, whole]
    return np.diff(totals) / np.diff(places)


@functools.cache
def _edges(channels: int, length: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The edges, from 0 to 1, of the even bands, the widening bands and the segments of time."""

    def count(most: tuple[int, int], fitting: int) -> int:
        return max(1, min(most[0], most[1] // channels, fitting))

    frequencies = max(1, length // 2)
    widening = np.geomspace(1, frequencies + 1, count(WIDENING_BANDS, length) + 1).round() - 1
    return (
        np.linspace(0, 1, count(EVEN_BANDS, length // 8) + 1),
        np.unique(widening) / frequencies,
        np.linspace(0, 1, count(SEGMENTS, length) + 1),
    )


@functools.cache
def _pairs(channels: int) -> tuple[np.ndarray, np.ndarray]:
    first, second = np.triu_indices(channels, 1)
    nearest = np.argsort(second - first, kind="stable")[:MOST_PAIRS]
    return first[nearest], second[nearest]


def _shares_above(x: np.ndarray, usual_length: int) -> np.ndarray:
    """How often each kernel's response exceeds its threshold."""
    channels, length = x.shape
    kernels, thresholds, offsets = _kernels(channels, usual_length)
    reach = offsets.max() // 2
    padded = np.pad(x, ((0, 0), (reach, reach)))
    shifted = np.lib.stride_tricks.sliding_window_view(padded, length, axis=1).swapaxes(0, 1)
    above = np.zeros(kernels.shape[:2])
    for start in range(0, length, STRETCH):
        taps = shifted[offsets, :, start : start + STRETCH].reshape(DILATIONS, TAPS * channels, -1)
        above += (kernels @ taps > thresholds).sum(axis=-1)
    return above / length


@functools.cache
def _kernels(channels: int, length: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The random kernels' weights, their thresholds, and each tap's offset.

    The weights are (dilations, kernels, taps * channels).
    """
    random = np.random.RandomState(0)  # unlike a Generator's, its numbers will never change
    bank = DILATIONS, KERNELS_A_DILATION
    weights = random.standard_normal((*bank, TAPS, channels))
    weights -= weights.mean(axis=2, keepdims=True)
    ranks = random.random_sample((*bank, 1, channels)).argsort().argsort()
    weights *= ranks <= random.randint(3, size=(*bank, 1, 1))  # one to three channels each
    weights = weights.reshape(*bank, -1)
    weights /= np.linalg.norm(weights, axis=-1, keepdims=True)
    thresholds = random.uniform(-1, 1, (*bank, 1))
    widest = np.clip((length - 1) // (TAPS - 1), 1, WIDEST_DILATION)
    dilations = (np.geomspace(1, widest, DILATIONS) + 1e-9).astype(int)
    offsets = dilations[:, None] * (np.arange(TAPS) - TAPS // 2) + widest * (TAPS // 2)
    return weights.astype(np.float32), thresholds.astype(np.float32), offsets


FRONTEND = Frontend(task, embedder=embedder)
