"""Each column takes the mean and spread that the collaborator's would have under this prior."""

import jax
import jax.numpy as jnp

from fruda_jax.algorithms.alignment.moves import Affine
from fruda_jax.algorithms.alignment.profile import Profile
from fruda_jax.algorithms.padding import Padded
from fruda_jax.runtime.jit import brief_jit

FLOOR = 0.05  # of the usual variance, so that a column that hardly varies is not blown up
FLOOR_SAMPLES = 20.0  # over the count, adds to that floor: few samples say little of a spread


@brief_jit
def move(source: Profile, target: Padded, prior: jax.Array) -> Affine:
    mean, variance = source.moments(prior)
    floor = (FLOOR + FLOOR_SAMPLES / target.real.sum()) * variance.mean() + 1e-12
    gain = jnp.sqrt((variance + floor) / (target.variance() + floor))
    return Affine.by_column(gain, mean - gain * target.mean(target.features))
