"""Random changes that keep a sample's class. None of them is a rotation or a shear."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

GRID = 4  # smooth fields are drawn on a GRID x GRID lattice


class Augmentation(NamedTuple):
    """The strength of each augmentation, off at 0. Lengths are shares of an image's side."""

    shift: float = 0.0
    scale: float = 0.0  # along each axis
    elastic: float = 0.0
    shading: float = 0.0  # a smooth added field, in units of the sample's standard deviation
    clutter: float = 0.0  # another sample's surroundings, added in the same units
    noise: float = 0.0  # white noise, in the same units
    crop: float = 0.0  # the most that a crop cuts off each side's length
    flip: float = 0.0  # the chance of a mirror image
    colour: float = 0.0  # the largest change of brightness, contrast and saturation


def augment(key: jax.Array, x: jax.Array, strength: Augmentation) -> jax.Array:
    """Randomly augments a batch of floats. All changes but noise need (batch, height, width, c)."""
    warp_key, clutter_key, shading_key, noise_key = jax.random.split(key, 4)
    x = jnp.asarray(x)
    if strength.shift or strength.scale or strength.elastic:
        x = _warp(warp_key, x, strength)
    if strength.crop or strength.flip:
        x = _crop_and_flip(jax.random.fold_in(key, 4), x, strength)
    if strength.colour:
        x = _recolour(jax.random.fold_in(key, 5), x, strength.colour)
    spread = x.std(axis=range(1, x.ndim), keepdims=True)
    if strength.clutter:
        x += strength.clutter * spread * _clutter(clutter_key, x)
    if strength.shading:
        x += strength.shading * spread * _smooth_field(shading_key, x.shape, 2 * GRID)
    if strength.noise:
        x += strength.noise * spread * np.sqrt(3) * _symmetric(noise_key, x.shape)
    return x


def _symmetric(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    return jax.random.uniform(key, shape, minval=-1, maxval=1)


def upsampler(height: int, width: int, grid: int) -> np.ndarray:
    """Returns the (grid * grid, height * width) matrix of bilinear interpolation to the pixels."""

    def along(size: int) -> np.ndarray:
        return np.maximum(0, 1 - abs(np.linspace(0, grid - 1, size) - np.arange(grid)[:, None]))

    return np.kron(along(height), along(width)).astype(np.float32)


def _warp(key: jax.Array, x: jax.Array, strength: Augmentation) -> jax.Array:
    batch, height, width, _ = x.shape
    affine_key, elastic_key = jax.random.split(key)
    shift, scale = _symmetric(affine_key, (2, 2, batch, 1))
    # Shift and scale are linear, so they too can be set on the lattice and interpolated.
    lattice = np.mgrid[-0.5 : 0.5 : GRID * 1j, -0.5 : 0.5 : GRID * 1j].reshape(2, 1, -1)  # type: ignore[misc]
    lattice = lattice * (1 + strength.scale * scale) + strength.shift * shift
    lattice += strength.elastic * jax.random.normal(elastic_key, lattice.shape)
    rows, columns = (lattice + 0.5) @ upsampler(height, width, GRID)
    return _sample(x, rows * (height - 1), columns * (width - 1))


def _sample(x: jax.Array, rows: jax.Array, columns: jax.Array) -> jax.Array:
    """Bilinear look-up at (batch, pixels) positions; the border continues outwards."""
    batch, height, width, channels = x.shape
    rows, columns = jnp.clip(rows, 0, height - 1), jnp.clip(columns, 0, width - 1)
    top, left = jnp.minimum(jnp.floor(rows), height - 2), jnp.minimum(jnp.floor(columns), width - 2)
    corner = (top * width + left).astype(jnp.int32) + jnp.arange(batch)[:, None] * height * width
    pixels = x.reshape(-1, channels)
    a, b, c, d = (
        pixels[offset : len(pixels) - width - 1 + offset]
        .at[corner]
        .get(mode="promise_in_bounds", wrap_negative_indices=False)
        for offset in (0, 1, width, width + 1)
    )
    down, across = (rows - top)[..., None], (columns - left)[..., None]
    upper, lower = a + (b - a) * across, c + (d - c) * across
    return (upper + (lower - upper) * down).reshape(x.shape)


def _crop_and_flip(key: jax.Array, x: jax.Array, strength: Augmentation) -> jax.Array:
    """Crops and flips each image at random, with bilinear resampling.

    It is a product with a matrix for each axis, so no sample leaves its device.
    """
    draws = jax.random.uniform(key, (5, len(x), 1))

    def resampler(side: int, cut: jax.Array, place: jax.Array, is_flipped: Any) -> jax.Array:
        steps = jnp.where(is_flipped, np.linspace(1, 0, side), np.linspace(0, 1, side))
        positions = (side - 1) * (strength.crop * cut * (place - steps) + steps)
        return jnp.maximum(0, 1 - abs(positions[..., None] - np.arange(side)))

    rows = resampler(x.shape[1], draws[0], draws[1], False)
    columns = resampler(x.shape[2], draws[2], draws[3], draws[4] < strength.flip)
    return jnp.einsum("bjw,biwc->bijc", columns, jnp.einsum("bih,bhwc->biwc", rows, x))


def _recolour(key: jax.Array, x: jax.Array, strength: float) -> jax.Array:
    """Randomly changes the brightness, contrast and saturation of RGB images from 0 to 1."""
    brightness, contrast, saturation = 1 + strength * _symmetric(key, (3, len(x), 1, 1, 1))
    grey = x.mean(axis=3, keepdims=True)
    mean = grey.mean(axis=(1, 2), keepdims=True)
    x = mean + contrast * (grey - mean + saturation * (x - grey))
    return jnp.clip(brightness * x, 0, 1)


def _centred(x: jax.Array) -> jax.Array:
    return x - x.mean(axis=(1, 2), keepdims=True)


def _smooth_field(key: jax.Array, shape: tuple[int, ...], grid: int) -> jax.Array:
    """Returns a smooth random field in [-1, 1], fainter for some samples than for others."""
    batch, height, width, channels = shape
    field_key, amount_key = jax.random.split(key)
    field = _symmetric(field_key, (batch * channels, grid * grid))
    field = (field @ upsampler(height, width, grid)).reshape(batch, channels, height, width)
    return field.transpose(0, 2, 3, 1) * jax.random.uniform(amount_key, (batch, 1, 1, 1))


def _clutter(key: jax.Array, x: jax.Array) -> jax.Array:
    """The previous sample with its corners moved to the middle, where they look like background."""
    _, height, width, _ = x.shape
    other = _centred(jnp.roll(x, (1, height // 2, width // 2), axis=(0, 1, 2)))
    amount = jax.random.uniform(key, (len(x), 1, 1, 1))
    return other * amount * jax.lax.rsqrt(jnp.square(other).mean((1, 2, 3), keepdims=True) + 1e-6)
