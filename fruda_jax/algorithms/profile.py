"""What a collaborator tells of its features."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fruda_jax.algorithms.pool import Pool, padded
from fruda_jax.models.programs import brief_jit

RANK, SAMPLES_A_DIRECTION = 16, 10
FEWEST_STAND_INS = 10
LARGEST_VALUE = 1e12


class Profile(NamedTuple):
    mix: jax.Array  # (classes,)
    means: jax.Array  # (classes, width)
    variances: jax.Array  # (classes, width)
    spectrum: jax.Array  # (rank,): the variance along each direction
    directions: jax.Array  # (width, rank): the principal ones; zero where samples are too few

    def moments(self, mix: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Each column's mean and variance, had the classes come in this mix."""
        mean = mix @ self.means
        return mean, mix @ (self.variances + (self.means - mean) ** 2)

    def covariance(self, mix: jax.Array) -> jax.Array:
        """(rank, rank), along the directions, had the classes come in this mix."""

        def between(mix: jax.Array) -> jax.Array:
            offsets = (self.means - mix @ self.means) @ self.directions
            return (offsets.T * mix) @ offsets

        return jnp.diag(self.spectrum) - between(self.mix) + between(mix)


def profile_of(features: np.ndarray, labels: np.ndarray, classes: int) -> Profile:
    pool, counts = Pool.of(features), np.bincount(labels, minlength=classes)
    members = padded(np.eye(classes)[labels], len(pool.real))
    return jax.device_get(_profile(pool, members, np.float32(counts / len(labels))))


def blank_profile(width: int, classes: int) -> Profile:
    rank = min(RANK, width)
    shapes = classes, (classes, width), (classes, width), rank, (width, rank)
    return Profile._make(np.zeros(shape, np.float32) for shape in shapes)


def is_sound(profile: Profile) -> bool:
    """Whether a peer's finite numbers are safe to compute with."""
    positive = all(part.min() >= 0 for part in (profile.mix, profile.variances, profile.spectrum))
    bounded = max(np.abs(part).max() for part in profile) < LARGEST_VALUE
    return bool(positive and bounded and abs(profile.mix.sum() - 1) < 1e-3)


def stand_ins(
    rng: np.random.Generator, other: Profile, features: np.ndarray, labels: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Gaussian samples, with labels, of the classes that only another site has.

    They are moved as far as the classes that both sites have lie apart.
    """
    own = profile_of(features, labels, len(other.mix))
    both = np.sqrt(own.mix * other.mix)
    offset = both @ (own.means - other.means) / (both.sum() + 1e-9)
    lacking = np.flatnonzero((own.mix == 0) & (other.mix > 0))
    made = np.repeat(lacking, max(FEWEST_STAND_INS, len(labels) // int(np.count_nonzero(own.mix))))
    noise = rng.standard_normal((len(made), features.shape[1]), np.float32)
    return other.means[made] + offset + noise * np.sqrt(other.variances[made]), made


@brief_jit
def _profile(pool: Pool, members: jax.Array, mix: jax.Array) -> Profile:
    shares = (members / members.sum(axis=0).clip(1)).T
    centred = pool.centred()
    offsets = shares @ centred
    variances = (shares @ jnp.square(centred) - jnp.square(offsets)).clip(0)
    spectrum, directions = pool.principal(RANK)
    kept = jnp.arange(len(spectrum)) < pool.real.sum() // SAMPLES_A_DIRECTION
    means = pool.mean(pool.features) + offsets
    return Profile(mix, means, variances, spectrum * kept, directions * kept)
