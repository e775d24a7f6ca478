"""Opens images with the pixel range chosen for each file, and reads only their first page."""

from pathlib import Path

import numpy as np
from PIL import Image

from fruda_jax.data.formats.images import opened, upright
from fruda_jax.data.samples.windows import Window, to_bytes
from fruda_jax.runtime.errors import UserError


def open_image(path: Path) -> Image.Image:
    with opened(path) as image:
        if not upright(image).mode.startswith(("I", "F")):
            return image
        pixels = np.asarray(image)
        if image.mode.startswith("I;16"):
            return Image.fromarray(to_bytes(pixels, (0, 65535)))
        window = usual_window(pixels.min(), pixels.max(), image.mode == "I", str(path))
        return Image.fromarray(to_bytes(pixels, window))


def usual_window(low: float, high: float, sixteen_bit: bool, where: str) -> Window:
    for top in (1, 255, 65535) if sixteen_bit else (1, 255):
        if -0.02 * high <= low <= high <= (top if sixteen_bit else 1.02 * top):
            return 0, top
    raise UserError(
        f"{where}: pixels range from {low:g} to {high:g}. Scale them to 0..1 or 0..255."
    )
