"""Padded features: a site's samples as an encoder sees them, and their statistics."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

# Narrow features are padded to at least this many rows, so that small sites share one compilation.
USUAL_SIZE = 2048
CHEAP_VALUES = 2**19  # an array of this many values costs less to compute on than to compile for
# Oversampling and passes of the randomised range finder (Halko et al. 2011).
SPARE_DIRECTIONS, POWER_ITERATIONS = 16, 3


class Padded(NamedTuple):
    """A site's features, padded to one of a few row counts so that sites share compilations."""

    features: jax.Array  # (n, width)
    real: jax.Array  # (n,), 0 for padding and 1 otherwise

    @classmethod
    def of(cls, features: np.ndarray) -> "Padded":
        count, width = features.shape
        size = 1 << (max(count, min(USUAL_SIZE, CHEAP_VALUES // width)) - 1).bit_length()
        real = pad_rows(np.ones(count), size)
        return cls(*jax.device_put((pad_rows(features, size), real)))

    @classmethod
    def with_moments(cls, mean: np.ndarray, variance: np.ndarray) -> "Padded":
        """Returns synthetic features with this mean and variance, in place of unknown samples."""
        return cls.of(np.tile([mean + variance**0.5, mean - variance**0.5], (128, 1)))

    def mean(self, rows: jax.Array) -> jax.Array:
        return self.real @ rows / self.real.sum()

    def centred(self) -> jax.Array:
        """Returns the features less their mean. Padding stays zero."""
        return (self.features - self.mean(self.features)) * self.real[:, None]

    def variance(self) -> jax.Array:
        return self.mean(jnp.square(self.centred()))

    def principal(self, rank: int, weights: jax.Array | None = None) -> tuple[jax.Array, jax.Array]:
        """Returns the largest principal variances (rank,) and their directions (width, rank).

        The method is randomised PCA (Halko et al. 2011). Any `weights` are 0 for padding, and have
        the mean 1 over the other rows.
        """
        x = self.centred()
        if weights is not None:
            x = (x - weights @ x / weights.sum()) * jnp.sqrt(weights)[:, None]
        width = x.shape[1]
        shape = width, min(width, rank + SPARE_DIRECTIONS)
        start = np.random.RandomState(0).standard_normal(shape).astype(np.float32)
        basis = jax.lax.fori_loop(
            0, POWER_ITERATIONS, lambda _, basis: jnp.linalg.qr(x.T @ (x @ basis))[0], start
        )
        seen = x @ basis
        values, vectors = jnp.linalg.eigh(seen.T @ seen / self.real.sum())
        return values[::-1][:rank].clip(0), basis @ vectors[:, ::-1][:, :rank]


def pad_rows(rows: np.ndarray, size: int) -> np.ndarray:
    whole = np.zeros((size, *rows.shape[1:]), np.float32)
    whole[: len(rows)] = rows
    return whole
