"""Fits images of any mode, size and number of bands to a task."""

import numpy as np
from PIL import Image, ImageOps

from fruda_jax.data.domain import Task
from fruda_jax.data.samples.windows import BYTES, to_bytes
from fruda_jax.runtime.errors import UserError


def pixel_shape(task: Task) -> tuple[int, ...]:
    if task.kind == "image":
        return tuple(task.shape)
    return (task.preprocessing["image_size"], task.preprocessing["image_size"], 3)


def fit_image(image: Image.Image | np.ndarray, task: Task, where: str) -> np.ndarray:
    """Fits one image to the task's shape, as uint8.

    It is a PIL image, or stored values (height, width, bands), which the task's window scales.
    """
    if isinstance(image, Image.Image):
        if pixel_shape(task)[2] in (1, 3):
            return _fit(image, task)
        image = np.atleast_3d(np.asarray(image))
    window = BYTES if image.dtype == np.uint8 else task.preprocessing["window"]
    return fit_pixels(to_bytes(image, window)[None], task, where)[0]


def fit_pixels(batch: np.ndarray, task: Task, where: str = "An image") -> np.ndarray:
    """Resizes and recolours uint8 images (N, height, width, bands) just as files are."""
    shape, bands = pixel_shape(task), batch.shape[3]
    if batch.shape[1:] == shape:
        return batch
    is_colour = shape[2] in (1, 3) and bands in (1, 3, 4)  # a fourth is then transparency
    if not is_colour and bands != shape[2]:
        raise UserError(
            f"{where}: has {bands} bands or pages, but the model takes {shape[2]}. Give every "
            "image the same bands."
        )
    fitted = np.empty((len(batch), *shape), np.uint8)
    for slot, pixels in zip(fitted, batch, strict=True):
        if is_colour:
            slot[:] = _fit(Image.fromarray(pixels[..., 0] if bands == 1 else pixels), task)
        else:
            for band in range(bands):
                slot[..., band] = _resized(Image.fromarray(pixels[..., band]), task)
    return fitted


def opaque(image: Image.Image) -> Image.Image:
    """Grey or RGB; transparent parts become white."""
    if image.has_transparency_data:
        white = Image.new("RGBA", image.size, "white")
        image = Image.alpha_composite(white, image.convert("RGBA"))
    return image if image.mode in ("L", "RGB") else image.convert("RGB")


def _fit(image: Image.Image, task: Task) -> np.ndarray:
    shape = pixel_shape(task)
    return _resized(opaque(image).convert("L" if shape[2] == 1 else "RGB"), task).reshape(shape)


def _resized(image: Image.Image, task: Task) -> np.ndarray:
    height, width, _ = pixel_shape(task)
    frame = task.preprocessing.get("frame", 0)
    if frame and image.width < width and image.height < height:
        inner = image.resize((width - 2 * frame, height - 2 * frame), Image.Resampling.BILINEAR)
        image = ImageOps.expand(inner, frame)
    elif task.kind == "image" and "backbone" not in task.preprocessing:
        image = image.resize((width, height), Image.Resampling.BILINEAR)
    else:  # the backbone was trained on undistorted crops
        image = ImageOps.fit(image, (width, height), Image.Resampling.BICUBIC)
    return np.asarray(image)
