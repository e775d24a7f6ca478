"""No change: right where only the class mix differs, or where the samples come from."""

import jax
import jax.numpy as jnp

from fruda_jax.algorithms.moves import Affine
from fruda_jax.algorithms.pool import Pool
from fruda_jax.algorithms.profile import Profile
from fruda_jax.models.programs import brief_jit


@brief_jit
def move(home: Profile, pool: Pool, mix: jax.Array) -> Affine:
    width = pool.features.shape[1]
    return Affine.by_column(jnp.ones(width), jnp.zeros(width))
