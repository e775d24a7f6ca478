"""Summarises a site's features by a few moments, and measures the Bures distance between sites."""

from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fruda_jax.runtime.jit import brief_jit

MOMENT_WIDTH = 64  # wider features are projected down, which bounds the message and its cost
# The width of a summary's random projection, which keeps distances roughly. Every site is sent the
# summary.
SUMMARY_WIDTH = 128


@cache
def _directions(features: int, width: int) -> np.ndarray:
    """A fixed random projection, the same on every node, that keeps lengths on average."""
    draw = brief_jit(lambda: jax.random.normal(jax.random.key(0), (features, width)))
    with jax.core.eval_context():
        return np.asarray(draw()) / width**0.5


def projected(features: Any, width: int = MOMENT_WIDTH) -> Any:
    """Returns the features, randomly projected down to `width` if they are wider."""
    is_wide = features.shape[1] > width
    return features @ _directions(features.shape[1], width) if is_wide else features


@jax.jit
def moments(features: jax.Array) -> dict[str, jax.Array]:
    """Returns the mean of the projected features, and the upper triangle of their covariance."""
    features = projected(features)
    centred = features - features.mean(axis=0)
    covariance = centred.T @ centred / len(features)
    return {"mean": features.mean(axis=0), "upper": covariance[jnp.triu_indices(len(covariance))]}


@jax.jit
def bures(first: dict[str, jax.Array], second: dict[str, jax.Array]) -> jax.Array:
    """The 2-Wasserstein distance between Gaussians with these moments."""
    width = len(first["mean"])
    rows, columns = jnp.triu_indices(width)
    a, b = (
        jnp.zeros((width, width)).at[rows, columns].set(upper).at[columns, rows].set(upper)
        for upper in (first["upper"], second["upper"])
    )
    values, vectors = jnp.linalg.eigh(a)
    root = vectors * jnp.sqrt(jnp.maximum(values, 0))
    overlap = jnp.sqrt(jnp.maximum(jnp.linalg.eigvalsh(root.T @ b @ root), 0)).sum()
    shift = jnp.square(first["mean"] - second["mean"]).sum()
    return jnp.sqrt(jnp.maximum(shift + jnp.trace(a) + jnp.trace(b) - 2 * overlap, 0))


def summary(features: np.ndarray) -> np.ndarray:
    """Returns the means and standard deviations of the projected features, as one vector.

    The Euclidean distance between two summaries is the Bures distance without correlations.
    """
    features = projected(features, SUMMARY_WIDTH)  # on the host, as every site has its own count
    return np.concatenate([features.mean(axis=0), features.std(axis=0)])


def summary_of_moments(mean: Any, variance: Any) -> list[float]:
    """Returns the `summary` to post for uncorrelated features with this mean and variance."""
    if len(mean) > SUMMARY_WIDTH:
        directions = _directions(len(mean), SUMMARY_WIDTH)
        mean, variance = mean @ directions, variance @ np.square(directions)
    return shortened(np.concatenate([mean, np.sqrt(variance)]))


def shortened(summary: np.ndarray) -> list[float]:
    """Rounds a summary to three significant digits, as it is posted."""
    return [float(f"{value:.3g}") for value in summary]
