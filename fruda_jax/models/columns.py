"""The encoder of tables and embeddings. It only brings every column to one scale."""

from typing import Any, ClassVar

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from fruda_jax.data.columns.scaling import scales_of, standardised
from fruda_jax.data.continuous import fenced
from fruda_jax.models.label_scale import STRAIGHT, LabelScale
from fruda_jax.models.network import Model, Tree


class Columns(nn.Module):
    """An encoder that transforms each column by arcsinh, and then standardises it.

    This bends a column: it is linear up to its usual size, and logarithmic beyond.
    """

    has_closed_form: ClassVar[bool] = True

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        x = x.reshape(x.shape[0], -1)
        # Set once, from the batch that initialises the encoder.
        z = standardised(x, self.variable("columns", "scales", scales_of, x, jnp).value, jnp)
        # Only DILS trains these two. See also `straight`.
        gain = self.param("gain", nn.initializers.ones, x.shape[1:])
        return z * gain + self.param("shift", nn.initializers.zeros, x.shape[1:])


def model_with(scales: Any, classifier: Tree) -> Model:
    width = scales.shape[1]
    params = {"gain": np.ones(width, np.float32), "shift": np.zeros(width, np.float32)}
    return Model({"columns": {"scales": scales}, "params": params}, classifier)


def straight(samples: np.ndarray, classifier: Tree) -> Model:
    """Returns a model whose columns are standardised, and in effect not bent by arcsinh.

    A spectrum's faint signal needs that.
    """
    x = fenced(_rows(samples))
    mean, spread = x.mean(axis=0), x.std(axis=0)
    unit = (STRAIGHT * np.maximum(np.abs(mean), spread)).clip(1e-30, 1e30)
    varies = spread > 1e-6 * np.abs(mean)
    weight = varies * unit / np.where(varies, spread, 1) / STRAIGHT
    model = model_with(
        np.stack([unit, np.arcsinh(mean / unit), weight]).astype(np.float32), classifier
    )
    model.encoder["params"]["gain"] *= STRAIGHT
    return model


def bent(samples: np.ndarray, outputs: int) -> Model:
    """Returns a `Columns` model as `Network.init` would, but with nothing to compile.

    Its classifier is still blank.
    """
    scales = scales_of(_rows(samples)).astype(np.float32)
    kernel = np.zeros((scales.shape[1], outputs or 1), np.float32)
    blank = {"kernel": kernel, "bias": kernel[0]}
    return model_with(scales, blank if outputs else LabelScale.straight(0.0, 1.0).into(blank))


def _rows(samples: np.ndarray) -> np.ndarray:
    x = samples / 255 if samples.dtype == np.uint8 else samples
    return x.reshape(len(x), -1).astype(float)
