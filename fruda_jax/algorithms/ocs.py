"""Optimal collaborator selection: the bound on a target's loss under each candidate's model."""

import jax
import jax.numpy as jnp

from fruda_jax.algorithms.constants import CROSS_ENTROPY_CONSTANT


@jax.jit
def choose(
    errors: jax.Array, constants: jax.Array, distances: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The index of the smallest bound, and all the bounds. Each argument is (candidates,)."""
    bounds = CROSS_ENTROPY_CONSTANT * (errors + 2 * constants * distances)
    return jnp.argmin(bounds), bounds
