"""The move that gives each column the collaborator's mean and standard deviation.

The collaborator's moments are those that it would have under the target's class prior.
"""

import jax
import jax.numpy as jnp

from fruda_jax.algorithms.alignment.moves import Affine
from fruda_jax.algorithms.alignment.profile import Profile
from fruda_jax.algorithms.padding import Padded
from fruda_jax.runtime.jit import brief_jit

# Each variance gains this over the sample count, as a share of the mean variance. Few samples
# estimate a variance poorly, and a nearly constant column must not be blown up.
FLOOR_SAMPLES = 20.0


@brief_jit
def move(source: Profile, target: Padded, prior: jax.Array) -> Affine:
    mean, variance = source.moments(prior)
    floor = FLOOR_SAMPLES / target.real.sum() * variance.mean() + 1e-12
    gain = jnp.sqrt((variance + floor) / (target.variance() + floor))
    return Affine.by_column(gain, mean - gain * target.mean(target.features))
