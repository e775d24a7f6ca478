"""A profile: each class's share, means and variances at a site, and its principal directions."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fruda_jax.algorithms.padding import Padded, pad_rows
from fruda_jax.runtime.jit import brief_jit

# A profile is sent, so its covariance has a low rank: lower still where few samples show it.
RANK, SAMPLES_A_DIRECTION = 16, 10
# The fewest synthetic samples of a class that a site lacks, so that later sites can still find it.
FEWEST_STAND_INS = 10
# The least share of a class mean's offset that `shrunk` keeps, however few the samples.
LEAST_KEPT = 0.1
LARGEST_VALUE = 1e12  # the bound on a profile's values, whose squares still fit a float32
# Added to a standardised column's variance, so that a constant column has a finite shift.
LEAST_VARIANCE = 1e-2
STORED_FIELDS = "mix", "means", "variances", "spectrum", "directions"


class Profile(NamedTuple):
    """A site's features in a few moments. At an adapted site the classes are the predicted ones.

    Parameters
    ----------
    prior
        Each class's share, as (classes,).
    means, variances
        The mean and variance of each feature in each class, as (classes, width).
    spectrum
        The variance along each principal direction, as (rank,).
    directions
        The principal directions, at most 16, as (width, rank). A direction and its variance are
        zero where samples are too few.

    Examples
    --------
    >>> features, labels = np.float32([[0], [2], [4], [6]]), np.array([0, 0, 1, 1])
    >>> profile = profile_of(features, labels, classes=2)
    >>> profile.means.tolist(), profile.feature_covariance().tolist()
    ([[1.0], [5.0]], [[5.0]])
    """

    prior: jax.Array
    means: jax.Array
    variances: jax.Array
    spectrum: jax.Array
    directions: jax.Array

    def stored(self) -> dict[str, Any]:
        """Returns the profile as the dict that checkpoints, messages and packets hold."""
        return dict(zip(STORED_FIELDS, self, strict=True))

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> "Profile":
        return cls._make(stored[name] for name in STORED_FIELDS)

    def column_shifts(self, mean: Any, variance: Any) -> tuple[np.ndarray, np.ndarray]:
        """Compares another site's column means and variances with this profile's.

        Returns each mean's offset, in this profile's standard deviations, and the ratio of the
        other site's standard deviation to this profile's.
        """
        own_mean, own_variance = self.moments(self.prior)
        spread = np.sqrt(own_variance + LEAST_VARIANCE)
        return (mean - own_mean) / spread, np.sqrt(variance + LEAST_VARIANCE) / spread

    def moments(self, prior: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Each column's mean and variance, under this class prior."""
        mean = prior @ self.means
        return mean, prior @ (self.variances + (self.means - mean) ** 2)

    def feature_covariance(self) -> jax.Array:
        """The features' covariance, as (width, width), from the principal directions.

        Each variance is exact, and the covariance that lies in the other directions is left out.
        """
        principal = (self.directions * self.spectrum) @ self.directions.T
        return principal + jnp.diag((self.moments(self.prior)[1] - jnp.diag(principal)).clip(0))

    def covariance(self, prior: jax.Array) -> jax.Array:
        """Returns the (rank, rank) covariance along the principal directions, under this prior."""

        def between(prior: jax.Array) -> jax.Array:
            offsets = (self.means - prior @ self.means) @ self.directions
            return (offsets.T * prior) @ offsets

        return jnp.diag(self.spectrum) - between(self.prior) + between(prior)


def profile_of(
    features: np.ndarray, labels: np.ndarray, classes: int, weights: np.ndarray | None = None
) -> Profile:
    samples, counts = Padded.of(features), np.bincount(labels, weights, classes)
    members = pad_rows(np.eye(classes)[labels], len(samples.real))
    weights = None if weights is None else pad_rows(weights / weights.mean(), len(samples.real))
    return jax.device_get(_profile(samples, members, np.float32(counts / counts.sum()), weights))


def shrunk(profile: Profile, samples: float) -> Profile:
    """Shrinks the class means to the distance that new samples would show (James and Stein 1961).

    The total variance stays the same. Sampling error also separates the class means, and in a wide
    table by more than the classes do. A move that aimed at such means would exaggerate any
    estimated class prior, and so confirm it.
    """
    prior, means, variances = (np.asarray(part, float) for part in profile[:3])
    offsets = means - prior @ means
    by_chance = (prior @ variances).sum() / samples * (1 / prior.clip(1e-9) - 1) * (prior > 0)
    kept = (1 - by_chance / (np.square(offsets).sum(axis=1) + 1e-12)).clip(LEAST_KEPT)
    nearer = kept[:, None] * offsets
    nearer -= prior @ nearer
    variances = (variances + prior @ (offsets**2 - nearer**2)).clip(0)
    means = prior @ means + nearer
    return profile._replace(means=means.astype(np.float32), variances=variances.astype(np.float32))


def blank_profile(width: int, classes: int) -> Profile:
    rank = min(RANK, width)
    shapes = classes, (classes, width), (classes, width), rank, (width, rank)
    return Profile._make(np.zeros(shape, np.float32) for shape in shapes)


def is_sound(profile: Profile) -> bool:
    """Whether a peer's profile, whose numbers are known to be finite, is safe to compute with."""
    positive = all(part.min() >= 0 for part in (profile.prior, profile.variances, profile.spectrum))
    bounded = max(np.abs(part).max() for part in profile) < LARGEST_VALUE
    return bool(positive and bounded and abs(profile.prior.sum() - 1) < 1e-3)


def draw_absent_classes(
    rng: np.random.Generator, other: Profile, features: np.ndarray, labels: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Draws labelled Gaussian samples of the classes that the `other` site has and this one lacks.

    The samples are shifted by the offset between the two sites in the classes that both have.
    """
    own = profile_of(features, labels, len(other.prior))
    both = np.sqrt(own.prior * other.prior)
    offset = both @ (own.means - other.means) / (both.sum() + 1e-9)
    lacking = np.flatnonzero((own.prior == 0) & (other.prior > 0))
    made = np.repeat(
        lacking, max(FEWEST_STAND_INS, len(labels) // int(np.count_nonzero(own.prior)))
    )
    noise = rng.standard_normal((len(made), features.shape[1]), np.float32)
    return other.means[made] + offset + noise * np.sqrt(other.variances[made]), made


@brief_jit
def _profile(
    samples: Padded, members: jax.Array, prior: jax.Array, weights: jax.Array | None
) -> Profile:
    members = members if weights is None else members * weights[:, None]
    shares = (members / members.sum(axis=0).clip(1e-30)).T
    centred = samples.centred()
    offsets = shares @ centred
    variances = (shares @ jnp.square(centred) - jnp.square(offsets)).clip(0)
    spectrum, directions = samples.principal(RANK, weights)
    kept = jnp.arange(len(spectrum)) < samples.real.sum() // SAMPLES_A_DIRECTION
    means = samples.mean(samples.features) + offsets
    return Profile(prior, means, variances, spectrum * kept, directions * kept)
