"""PNG, JPEG and the other everyday images, through Pillow."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from fruda_jax.data.formats import Format
from fruda_jax.runtime.errors import UserError

MAX_PIXELS = 250_000_000  # phones reach 200 million
_FORMATS = ("PNG", "JPEG", "BMP", "GIF", "TIFF", "WEBP", "AVIF", "PPM")


def check_pixels(path: Path, count: float) -> None:
    if count > MAX_PIXELS:
        raise UserError(f"{path}: has more than {MAX_PIXELS:,} pixels. Scale it down.")


@contextmanager
def opened(path: Path) -> Iterator[Image.Image]:
    """Opens an image and checks its number of pixels. Only the header is read."""
    if Image.MAX_IMAGE_PIXELS:  # Pillow's own limit is below what cameras make
        Image.MAX_IMAGE_PIXELS = max(Image.MAX_IMAGE_PIXELS, MAX_PIXELS)
    with warnings.catch_warnings(action="ignore"):
        try:
            image = Image.open(path, formats=_FORMATS)
        except Image.DecompressionBombError:
            check_pixels(path, np.inf)
        with image:
            check_pixels(path, image.width * image.height)
            yield image


def upright(image: Image.Image) -> Image.Image:
    ImageOps.exif_transpose(image, in_place=True)
    image.load()
    return image


def is_deep(image: Image.Image) -> bool:
    """Whether an image has more than 8 bits a channel. The image must not be loaded yet."""
    return image.mode.startswith(("I", "F")) or _has_deep_colour(image)


def _has_deep_colour(image: Image.Image) -> bool:
    return image.format == "PNG" and getattr(image, "tile")[0][3] == "RGB;16B"  # noqa: B009


def open_image(path: Path) -> Image.Image | np.ndarray:
    with opened(path) as image:
        if not is_deep(image):
            return upright(image)
        if not _has_deep_colour(image):
            return np.atleast_3d(np.asarray(upright(image)))
        high = np.asarray(upright(image), np.uint16)
    # Pillow keeps the high byte alone. Told that the order is reversed, it keeps the low one.
    with opened(path) as image:
        tile = getattr(image, "tile")  # noqa: B009
        tile[0] = tile[0]._replace(args="RGB;16L")
        return high << 8 | np.asarray(upright(image))


_SUFFIXES = ".png .jpg .jpeg .jpe .jfif .bmp .gif .webp .avif .ppm .pgm .pbm"
FORMAT = Format("image", tuple(_SUFFIXES.split()), open_image)
