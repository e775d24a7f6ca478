"""What vision transformers share: an image's patches as tokens, at any image size."""

import math

import jax
import numpy as np

from fruda_jax.models import transformer
from fruda_jax.models.transformer import Params


def of_patches(stem: Params, images: jax.Array) -> jax.Array:
    """Embeds images (batch, height, width, 3) as patch tokens (batch, patches, width).

    The stem's bias holds the position embeddings.
    """
    patch, side = math.isqrt(len(stem["kernel"]) // 3), math.isqrt(len(stem["bias"]))
    x = images[:, : side * patch, : side * patch]
    x = x.reshape(-1, side, patch, side, patch, 3).swapaxes(2, 3).reshape(-1, side**2, 3 * patch**2)
    return transformer.dense(stem, x)


def resized_positions(positions: np.ndarray, side: int) -> np.ndarray:
    """Resizes position embeddings to `side` x `side` patches, by PyTorch's bicubic interpolation.

    Its kernel and borders are not those of `jax.image`.
    """
    trained = math.isqrt(len(positions))
    centres = (np.arange(side)[:, None] + 0.5) * trained / side - 0.5
    taps = np.floor(centres).astype(int) + np.arange(-1, 3)
    gap = np.abs(taps - centres)
    cubic = np.where(gap <= 1, (1.25 * gap - 2.25) * gap**2 + 1, -0.75 * (gap - 1) * (gap - 2) ** 2)
    weights = np.zeros((side, trained), np.float32)
    np.add.at(weights, (np.arange(side)[:, None], taps.clip(0, trained - 1)), cubic)
    rows = (weights @ positions.reshape(trained, -1)).reshape(side, trained, -1)
    return (weights @ rows).reshape(side**2, -1)
