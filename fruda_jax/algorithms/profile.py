"""What a collaborator tells of its features. No part of it comes from fewer than ten samples."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fruda_jax.algorithms.pool import Pool, padded
from fruda_jax.privacy import FEWEST_SHARED

RANK = 16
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
        return mean, mix @ (self.variances + jnp.square(self.means - mean))

    def covariance(self, mix: jax.Array) -> jax.Array:
        """(rank, rank), along the directions, had the classes come in this mix."""

        def between(mix: jax.Array) -> jax.Array:
            offsets = (self.means - mix @ self.means) @ self.directions
            return (offsets.T * mix) @ offsets

        return jnp.diag(self.spectrum) - between(self.mix) + between(mix)


def profile_of(features: np.ndarray, labels: np.ndarray, classes: int) -> Profile:
    pool, counts = Pool.of(features), np.bincount(labels, minlength=classes)
    members = padded(class_groups(counts)[labels], len(pool.real))
    return jax.device_get(_profile(pool, members, np.float32(counts / len(labels))))


def in_tens(labellings: Sequence[np.ndarray], classes: int) -> np.ndarray:
    """The last labels, for a profile that follows those of the others, of the same features.

    Samples change class together, or subtracting two profiles would give those few that did.
    """
    told = labellings[0]
    cells = class_groups(np.bincount(told, minlength=classes)).argmax(axis=1)[told]
    for labels in labellings[1:]:
        counts = np.zeros((cells.max() + 1, classes), int)
        np.add.at(counts, (cells, labels), 1)
        told = np.where(counts[cells, labels] < FEWEST_SHARED, counts.argmax(axis=1)[cells], labels)
        cells = np.unique(cells * classes + told, return_inverse=True)[1]
    return told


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
    made = np.repeat(lacking, max(FEWEST_SHARED, len(labels) // int(np.count_nonzero(own.mix))))
    noise = rng.standard_normal((len(made), features.shape[1]), np.float32)
    return other.means[made] + offset + noise * np.sqrt(other.variances[made]), made


def class_groups(counts: np.ndarray) -> np.ndarray:
    """(classes, classes): which classes share their statistics.

    Rare classes join each other, and the smallest others until they are enough. Merely leaving
    them out would let a peer work them out from the whole.
    """
    order = np.argsort(counts, kind="stable")
    pooled = counts < FEWEST_SHARED
    if 0 < counts[pooled].sum() < FEWEST_SHARED:
        pooled[order[: np.searchsorted(np.cumsum(counts[order]), FEWEST_SHARED) + 1]] = True
    return np.eye(len(counts), dtype=bool) | np.outer(pooled, pooled)


@jax.jit
def _profile(pool: Pool, members: jax.Array, mix: jax.Array) -> Profile:
    shares = (members / members.sum(axis=0).clip(1)).T
    centred = pool.centred()
    offsets = shares @ centred
    variances = (shares @ jnp.square(centred) - jnp.square(offsets)).clip(0)
    spectrum, directions = pool.principal(RANK)
    # With as many directions as samples, they would span the samples themselves.
    kept = jnp.arange(len(spectrum)) < pool.real.sum() // FEWEST_SHARED
    means = pool.mean(pool.features) + offsets
    return Profile(mix, means, variances, spectrum * kept, directions * kept)
