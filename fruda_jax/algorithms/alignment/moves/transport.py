"""The optimal transport map between two Gaussians (Flamary et al. 2019).

It turns and stretches along the collaborator's principal directions, and only shifts the rest.
"""

import jax
import jax.numpy as jnp

from fruda_jax.algorithms.alignment.moves import Affine
from fruda_jax.algorithms.alignment.profile import Profile
from fruda_jax.algorithms.padding import Padded
from fruda_jax.runtime.jit import brief_jit

SHRINKAGE = 0.3  # the ridge on both covariances, as a share of the mean principal variance


@brief_jit
def move(source: Profile, target: Padded, prior: jax.Array) -> Affine:
    down, identity = source.directions, jnp.eye(len(source.spectrum))
    ridge = (SHRINKAGE * source.spectrum.mean() + 1e-6) * identity
    seen = target.centred() @ down
    here, root = (
        seen.T @ seen / target.real.sum() + ridge,
        _power(source.covariance(prior) + ridge, 0.5),
    )
    up = (root @ _power(root @ here @ root, -0.5) @ root - identity) @ down.T
    mean = target.mean(target.features)
    return Affine(jnp.ones_like(mean), prior @ source.means - mean - mean @ down @ up, down, up)


def _power(matrix: jax.Array, exponent: float) -> jax.Array:
    values, vectors = jnp.linalg.eigh(matrix)
    return (vectors * values.clip(1e-7 * values[-1]) ** exponent) @ vectors.T
