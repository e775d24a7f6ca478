"""The one range of values that becomes 0..255 in all of a domain's images."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

Window = Sequence[float]  # black and white
BYTES = (0.0, 255.0)
_USUAL_TOPS = (1, 255, 1023, 4095, 16383, 65535)
_SLACK = 0.02  # for the overshoot that resampling leaves


class Span(NamedTuple):
    low: float
    high: float
    # The same without the most extreme thousandth of each image, such as a hot pixel.
    bulk_low: float
    bulk_high: float
    is_whole: bool


def span_of(images: np.ndarray) -> Span | None:
    """None for bytes, which stay as they are, and where there is no value."""
    if images.dtype == np.uint8 or not (is_finite := np.isfinite(images)).any():
        return None
    if not is_finite.all():
        images = np.where(is_finite, images, images[is_finite].min())
    flat = images.reshape(len(images), -1)
    rank = flat.shape[1] // 1000
    bulk = np.partition(flat, (rank, -1 - rank), axis=1)[:, [rank, -1 - rank]] if rank else flat
    extremes = (flat.min(), flat.max(), bulk.min(), bulk.max())
    low, high, bulk_low, bulk_high = map(float, extremes)
    return Span(low, high, bulk_low, bulk_high, images.dtype.kind != "f")


def merged(spans: Iterable[Sequence[float] | None]) -> Span | None:
    found = np.array([span for span in spans if span is not None], float)
    if not len(found):
        return None
    least, most = found.min(axis=0).tolist(), found.max(axis=0).tolist()
    return Span(least[0], most[1], least[2], most[3], bool(least[4]))


def window_for(span: Span | None, trained: Window | None = None) -> Window:
    """New images keep the window that their site was `trained` with, unless they plainly differ."""
    if span is None:
        return trained or BYTES
    low, high = span.low, span.high
    if 0 < 16 * (span.bulk_high - span.bulk_low) < high - low:
        low, high = span.bulk_low, span.bulk_high
    is_positive = low >= -_SLACK * high
    if trained:
        width = trained[1] - trained[0]
        is_fraction = is_positive and high <= 1 + _SLACK and not span.is_whole
        if is_fraction and tuple(trained) == BYTES and high > 0:
            return 0.0, 1.0
        if trained[0] - 4 * width <= low and high <= trained[1] + 4 * width:
            return trained
    top = next((top for top in _USUAL_TOPS if high <= top * (1 + _SLACK)), np.inf)
    is_lossless = top <= 255 and span.is_whole
    if is_positive and (is_lossless or high - low >= 0.4 * top):
        return 0.0, float(top)
    return low, high if high > low else low + 1


def to_bytes(pixels: np.ndarray, window: Window) -> np.ndarray:
    if pixels.dtype == np.uint8 and tuple(window) == BYTES:
        return pixels
    low, high = window
    scaled = (pixels.astype(np.float32) - low) * (255 / (high - low))
    return np.rint(np.nan_to_num(scaled)).clip(0, 255).astype(np.uint8)
