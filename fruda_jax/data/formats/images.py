"""Turns image files and arrays of any mode, range and size into a task's pixels."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from PIL import ExifTags, Image, ImageOps

from fruda_jax.data.domain import Task
from fruda_jax.data.problems import reading
from fruda_jax.data.settings import DataSettings
from fruda_jax.errors import UserError

IMAGE_SUFFIXES = frozenset(
    f".{name}"
    for name in [
        "png",
        "jpg",
        "jpeg",
        "jpe",
        "jfif",
        "bmp",
        "gif",
        "tif",
        "tiff",
        "webp",
        "avif",
        "ppm",
        "pgm",
        "pbm",
    ]
)
MAX_PIXELS = 250_000_000  # phones reach 200 million
SMALL_SIDE = 64
_FORMATS = ("PNG", "JPEG", "BMP", "GIF", "TIFF", "WEBP", "AVIF", "PPM")


def image_task(height: int, width: int, channels: int, settings: DataSettings) -> Task:
    """The task, without classes, for a source whose typical image has this shape."""
    side = max(height, width)
    wanted = settings.image_input
    if wanted == "auto":
        wanted = "pixels" if (settings.image_size or side) <= SMALL_SIDE else "features"
    if wanted != "pixels":
        from fruda_jax.frontends.resnet import backbone_task

        return backbone_task("feature_map" if wanted == "feature_map" else "features", settings)
    if settings.image_size or side > SMALL_SIDE:
        height = width = settings.image_size or SMALL_SIDE
    return Task("image", (height, width, channels), ())


def takes_images(task: Task) -> bool:
    return task.kind == "image" or "backbone" in task.preprocessing


def pixel_shape(task: Task) -> tuple[int, ...]:
    if task.kind == "image":
        return tuple(task.shape)
    return (task.preprocessing["image_size"], task.preprocessing["image_size"], 3)


def read_image(path: Path, task: Task) -> np.ndarray:
    with _opened(path) as image:
        ImageOps.exif_transpose(image, in_place=True)
        return _fit(image, task)


def image_size(path: Path) -> tuple[int, int]:
    """Height and width when upright."""
    with _opened(path) as image:
        if image.format == "TIFF":  # Pillow turns these itself
            return image.height, image.width
        on_its_side = image.getexif().get(ExifTags.Base.Orientation) in (5, 6, 7, 8)
        return image.size if on_its_side else (image.height, image.width)


def has_colour(path: Path) -> bool:
    with _opened(path) as image:
        pixels = np.atleast_3d(np.asarray(_opaque_bytes(image)))
        return bool((pixels != pixels[..., :1]).any())


def fit_pixels(batch: np.ndarray, task: Task) -> np.ndarray:
    """Resizes and recolours uint8 images (N, height, width, channels) just as files are."""
    shape = pixel_shape(task)
    if batch.shape[1:] == shape:
        return batch
    fitted = np.empty((len(batch), *shape), np.uint8)
    for slot, pixels in zip(fitted, batch, strict=True):
        slot[:] = _fit(Image.fromarray(pixels[..., 0] if pixels.shape[2] == 1 else pixels), task)
    return fitted


def byte_scale(low: float, high: float, sixteen_bit: bool, where: str) -> float:
    """The factor that takes pixels with these extremes to 0..255."""
    # The slack is for the overshoot that resampling leaves.
    for top in (1, 255, 65535) if sixteen_bit else (1, 255):
        if -0.02 * high <= low <= high <= (top if sixteen_bit else 1.02 * top):
            return 255 / top
    raise UserError(
        f"{where}: pixels range from {low:g} to {high:g}. Scale them to 0..1 or 0..255."
    )


def to_bytes(pixels: np.ndarray, scale: float) -> np.ndarray:
    if pixels.dtype == np.uint8 and scale == 1:
        return pixels
    return np.rint(pixels.astype(np.float32) * scale).clip(0, 255).astype(np.uint8)


@contextmanager
def _opened(path: Path) -> Iterator[Image.Image]:
    if Image.MAX_IMAGE_PIXELS:  # Pillow's own limit is below what cameras make
        Image.MAX_IMAGE_PIXELS = max(Image.MAX_IMAGE_PIXELS, MAX_PIXELS)
    too_large = f"{path}: has more than {MAX_PIXELS:,} pixels. Scale it down."
    with reading(path, "an image"), warnings.catch_warnings(action="ignore"):
        try:
            image = Image.open(path, formats=_FORMATS)
        except Image.DecompressionBombError as error:
            raise UserError(too_large) from error
        with image:
            if image.width * image.height > MAX_PIXELS:
                raise UserError(too_large)
            yield image


def _opaque_bytes(image: Image.Image) -> Image.Image:
    """An 8-bit grey or RGB image; transparent parts become white."""
    if image.mode.startswith(("I", "F")):  # Pillow's conversion would clip these at 255
        pixels = np.asarray(image)
        if image.mode.startswith("I;16"):
            return Image.fromarray(to_bytes(pixels, 1 / 257))
        where = getattr(image, "filename", "an image")
        scale = byte_scale(pixels.min(), pixels.max(), image.mode == "I", where)
        return Image.fromarray(to_bytes(pixels, scale))
    if image.has_transparency_data:
        white = Image.new("RGBA", image.size, "white")
        image = Image.alpha_composite(white, image.convert("RGBA"))
    return image if image.mode in ("L", "RGB") else image.convert("RGB")


def _fit(image: Image.Image, task: Task) -> np.ndarray:
    height, width, channels = pixel_shape(task)
    image = _opaque_bytes(image).convert("L" if channels == 1 else "RGB")
    frame = task.preprocessing.get("frame", 0)
    if frame and image.width < width and image.height < height:
        inner = image.resize((width - 2 * frame, height - 2 * frame), Image.Resampling.BILINEAR)
        image = ImageOps.expand(inner, frame)
    elif task.kind == "image":
        image = image.resize((width, height), Image.Resampling.BILINEAR)
    else:  # the backbone was trained on undistorted crops
        image = ImageOps.fit(image, (width, height), Image.Resampling.BICUBIC)
    return np.asarray(image).reshape(height, width, channels)
