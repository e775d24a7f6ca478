"""TIFF. Bands and pages become channels, and everyday images are left to Pillow."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from fruda_jax.data.formats import Format
from fruda_jax.data.formats.images import check_pixels, open_image, opened
from fruda_jax.runtime.errors import UserError

MOST_PAGES = 256
_GREY, _RGB = 1, 2  # values of the tag PhotometricInterpretation
_ALPHA = {1, 2}  # the values of the tag ExtraSamples that mean transparency


def _open(path: Path) -> Image.Image | np.ndarray:
    import tifffile

    with path.open("rb") as raw:
        if raw.read(2) not in (b"II", b"MM"):  # another format under this suffix
            return open_image(path)
    with tifffile.TiffFile(path) as file:
        stored: list[Any] = list(file.pages[: MOST_PAGES + 1])
        if len(stored) > MOST_PAGES:
            raise UserError(
                f"{path}: has over {MOST_PAGES} pages. Save each sample as a file of its own."
            )
        # Smaller pages are thumbnails, or the levels of a pyramid.
        numbers = [at for at, page in enumerate(stored) if page.shape == stored[0].shape]
        if len(numbers) == 1 and _is_everyday(stored[0]):
            return open_image(path)
        check_pixels(path, len(numbers) * math.prod(stored[0].shape) / 3)
        return np.concatenate([_bands(path, stored[at], at) for at in numbers], axis=2)


def _is_everyday(page: Any) -> bool:
    if page.samplesperpixel == 1:
        return page.bitspersample <= 8 or page.tags.valueof("Orientation", 1) != 1
    has_bands = page.photometric == _GREY or (page.photometric == _RGB and page.samplesperpixel > 3)
    has_alpha = len(page.extrasamples) == 1 and page.extrasamples[0] in _ALPHA
    return page.bitspersample <= 8 and (has_alpha or not has_bands)


def _bands(path: Path, page: Any, number: int) -> np.ndarray:
    try:
        values = page.asarray()
    except (ValueError, ImportError, NotImplementedError):  # a compression that only Pillow has
        if page.samplesperpixel > 1 and page.bitspersample > 8:
            raise
        with opened(path) as image:
            image.seek(number)
            return np.atleast_3d(np.asarray(image))
    return np.moveaxis(values, 0, -1) if page.axes.startswith("S") else np.atleast_3d(values)


FORMAT = Format("image", (".tif", ".tiff"), _open)
