"""The identity move, which is right where only the class prior or the population differs."""

import jax
import jax.numpy as jnp

from fruda_jax.algorithms.alignment.moves import Affine
from fruda_jax.algorithms.alignment.profile import Profile
from fruda_jax.algorithms.padding import Padded
from fruda_jax.runtime.jit import brief_jit


@brief_jit
def move(source: Profile, target: Padded, prior: jax.Array) -> Affine:
    width = target.features.shape[1]
    return Affine.by_column(jnp.ones(width), jnp.zeros(width))
