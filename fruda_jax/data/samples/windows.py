"""Intensity windows: the one range of values that is mapped to 0..255 in all a domain's images."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

# The values of black and white: two numbers, or two lists with one for each band.
Window = Sequence[Any]
BYTES = (0.0, 255.0)
_USUAL_TOPS = (1, 255, 1023, 4095, 16383, 65535)
_SLACK = 0.02  # the tolerance for the overshoot that resampling leaves
_NO_DATA, _NO_DATA_BEYOND = (-9999, -32768, -99999), 1e30  # how maps mark a missing value
_DWARFED = 16  # a range this many times narrower than its window would lose its levels


class Range(NamedTuple):
    low: float
    high: float
    # The range without the most extreme thousandth of each image's values, such as a hot pixel.
    bulk_low: float
    bulk_high: float
    is_whole: bool


Span = list[Range]  # a range for each band, or one for all three bands of a colour image


def span_of(images: np.ndarray) -> Span | None:
    """The ranges of the values in images (N, height, width, bands).

    Returns None for uint8 images, which stay as they are, and if every value is missing.
    """
    if images.dtype == np.uint8:
        return None
    bands = [images] if images.shape[-1] == 3 else np.moveaxis(images, -1, 0)
    found = [_range(band) for band in bands]
    some = next((own for own in found if own), None)
    return some and [own or some for own in found]


def merged(spans: Iterable[Sequence[Sequence[float]] | None]) -> Span | None:
    found = [span for span in spans if span is not None]
    if len({len(span) for span in found}) > 1:  # reported when the images are read
        found = [[_joined(span)] for span in found]
    return [_joined(band) for band in zip(*found, strict=True)] or None


def window_for(span: Span | None, trained: Window | None = None) -> Window:
    """The window for images with this span. `trained` is the window used in training, if any.

    The bands share a window, except any band that is in other units and would vanish in it.
    """
    if span is None:
        return trained or BYTES
    if trained and np.ndim(trained) == 2:
        if len(trained[0]) != len(span):
            return trained
        own = [_window(band, pair) for band, *pair in zip(span, *trained, strict=True)]
    else:
        common = _window(_joined(span), trained)
        if common is trained or len(span) == 1:
            return common
        narrow = (common[1] - common[0]) / _DWARFED
        own = [_window(band) if 0 < band.high - band.low < narrow else common for band in span]
    return own[0] if all(pair == own[0] for pair in own) else np.transpose(own).tolist()


def to_bytes(pixels: np.ndarray, window: Window) -> np.ndarray:
    if pixels.dtype == np.uint8 and tuple(window) == BYTES:
        return pixels
    low, high = np.asarray(window, float)
    if low.ndim and len(low) != pixels.shape[-1]:  # refused when it is fitted to the task
        low, high = low.min(), high.max()
    # In single precision, as version 0.1 did: its samples must not change.
    with np.errstate(over="ignore"):
        scaled = (pixels.astype(np.float32) - np.float32(low)) * np.float32(255 / (high - low))
    return np.rint(np.nan_to_num(scaled)).clip(0, 255).astype(np.uint8)


def _range(images: np.ndarray) -> Range | None:
    is_value = (np.abs(images.astype(float)) < _NO_DATA_BEYOND) & ~np.isin(images, _NO_DATA)
    if not is_value.any():
        return None
    if not is_value.all():
        images = np.where(is_value, images, images[is_value].min())
    flat = images.reshape(len(images), -1)
    rank = flat.shape[1] // 1000
    bulk = np.partition(flat, (rank, -1 - rank), axis=1)[:, [rank, -1 - rank]] if rank else flat
    low, high, bulk_low, bulk_high = map(float, (flat.min(), flat.max(), bulk.min(), bulk.max()))
    return Range(low, high, bulk_low, bulk_high, images.dtype.kind != "f")


def _joined(ranges: Sequence[Sequence[float]]) -> Range:
    least, most = np.min(ranges, axis=0).tolist(), np.max(ranges, axis=0).tolist()
    return Range(least[0], most[1], least[2], most[3], bool(least[4]))


def _window(found: Range, trained: Window | None = None) -> Window:
    """The window for one range of values.

    New images keep the window that their site was `trained` with, unless they plainly differ.
    """
    low, high = found.low, found.high
    if 0 < _DWARFED * (found.bulk_high - found.bulk_low) < high - low:
        low, high = found.bulk_low, found.bulk_high
    is_positive = low >= -_SLACK * high
    if trained:
        width = trained[1] - trained[0]
        is_fraction = is_positive and high <= 1 + _SLACK and not found.is_whole
        if is_fraction and tuple(trained) == BYTES and high > 0:
            return 0.0, 1.0
        if trained[0] - 4 * width <= low and high <= trained[1] + 4 * width:
            return trained
    top = next((top for top in _USUAL_TOPS if high <= top * (1 + _SLACK)), np.inf)
    is_lossless = top <= 255 and found.is_whole
    if is_positive and (is_lossless or high - low >= 0.4 * top):
        return 0.0, float(top)
    return low, high if high > low else low + 1
