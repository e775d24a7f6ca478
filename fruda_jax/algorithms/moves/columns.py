"""Each column takes the mean and spread that the collaborator's would have in this class mix."""

import jax
import jax.numpy as jnp

from fruda_jax.algorithms.moves import Affine
from fruda_jax.algorithms.pool import Pool
from fruda_jax.algorithms.profile import Profile
from fruda_jax.models.programs import brief_jit

FLOOR = 0.05  # of the usual variance, so that a column that hardly varies is not blown up
DOUBT = 20.0  # over the count, adds to that floor: few samples say little of a spread


@brief_jit
def move(home: Profile, pool: Pool, mix: jax.Array) -> Affine:
    mean, variance = home.moments(mix)
    floor = (FLOOR + DOUBT / pool.real.sum()) * variance.mean() + 1e-12
    gain = jnp.sqrt((variance + floor) / (pool.variance() + floor))
    return Affine.by_column(gain, mean - gain * pool.mean(pool.features))
