"""A site's samples as an encoder sees them, and the statistics that the moves take of them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

USUAL_SIZE = 2048
CHEAP_VALUES = 2**19  # a pool this small costs less to compute on than to compile for
SPARE_DIRECTIONS, POWER_ITERATIONS = 16, 3


class Pool(NamedTuple):
    """Padded to one of a few sizes, so that sites share compilations."""

    features: jax.Array  # (n, width)
    real: jax.Array  # (n,), 0 for padding and 1 otherwise

    @classmethod
    def of(cls, features: np.ndarray) -> "Pool":
        count, width = features.shape
        size = 1 << (max(count, min(USUAL_SIZE, CHEAP_VALUES // width)) - 1).bit_length()
        real = padded(np.ones(count), size)
        return cls(*jax.device_put((padded(features, size), real)))

    def mean(self, rows: jax.Array) -> jax.Array:
        return self.real @ rows / self.real.sum()

    def centred(self) -> jax.Array:
        """Padding stays zero."""
        return (self.features - self.mean(self.features)) * self.real[:, None]

    def variance(self) -> jax.Array:
        return self.mean(jnp.square(self.centred()))

    def principal(self, rank: int) -> tuple[jax.Array, jax.Array]:
        """The largest variances (rank,) and their directions (width, rank). Halko et al. 2011."""
        x = self.centred()
        width = x.shape[1]
        shape = width, min(width, rank + SPARE_DIRECTIONS)
        start = np.random.RandomState(0).standard_normal(shape).astype(np.float32)
        basis = jax.lax.fori_loop(
            0, POWER_ITERATIONS, lambda _, basis: jnp.linalg.qr(x.T @ (x @ basis))[0], start
        )
        seen = x @ basis
        values, vectors = jnp.linalg.eigh(seen.T @ seen / self.real.sum())
        return values[::-1][:rank].clip(0), basis @ vectors[:, ::-1][:, :rank]


def padded(rows: np.ndarray, size: int) -> np.ndarray:
    whole = np.zeros((size, *rows.shape[1:]), np.float32)
    whole[: len(rows)] = rows
    return whole
