"""The optimal transport map between two Gaussians (Flamary et al. 2019).

It turns and stretches along the collaborator's principal directions, and only shifts the rest.
"""

import jax
import jax.numpy as jnp

from fruda_jax.algorithms.moves import Affine
from fruda_jax.algorithms.pool import Pool
from fruda_jax.algorithms.profile import Profile
from fruda_jax.models.programs import brief_jit

SHRINKAGE = 0.3  # of the mean variance, added to both covariances


@brief_jit
def move(home: Profile, pool: Pool, mix: jax.Array) -> Affine:
    down, identity = home.directions, jnp.eye(len(home.spectrum))
    ridge = (SHRINKAGE * home.spectrum.mean() + 1e-6) * identity
    seen = pool.centred() @ down
    here, root = seen.T @ seen / pool.real.sum() + ridge, _power(home.covariance(mix) + ridge, 0.5)
    up = (root @ _power(root @ here @ root, -0.5) @ root - identity) @ down.T
    mean = pool.mean(pool.features)
    return Affine(jnp.ones_like(mean), mix @ home.means - mean - mean @ down @ up, down, up)


def _power(matrix: jax.Array, exponent: float) -> jax.Array:
    values, vectors = jnp.linalg.eigh(matrix)
    return (vectors * values.clip(1e-7 * values[-1]) ** exponent) @ vectors.T
