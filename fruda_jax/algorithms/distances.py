"""Distances between two nodes' features, none of which needs a feature to cross."""

from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fruda_jax.algorithms.objectives import adda, wassda
from fruda_jax.models.discriminator import Discriminator
from fruda_jax.models.programs import brief_jit

MOMENT_WIDTH = 64  # wider features are projected down, which bounds the message and its cost
SUMMARY_WIDTH = 128


@cache
def _directions(features: int, width: int) -> np.ndarray:
    """A fixed random projection, the same on every node, that keeps lengths on average."""
    draw = brief_jit(lambda: jax.random.normal(jax.random.key(0), (features, width)))
    with jax.core.eval_context():
        return np.asarray(draw()) / width**0.5


@jax.jit
def moments(features: jax.Array) -> dict[str, jax.Array]:
    """The mean, and the upper triangle of the covariance."""
    if features.shape[1] > MOMENT_WIDTH:
        features = features @ _directions(features.shape[1], MOMENT_WIDTH)
    centred = features - features.mean(axis=0)
    covariance = centred.T @ centred / len(features)
    return {"mean": features.mean(axis=0), "upper": covariance[jnp.triu_indices(len(covariance))]}


@jax.jit
def bures(first: dict[str, jax.Array], second: dict[str, jax.Array]) -> jax.Array:
    """The 2-Wasserstein distance between Gaussians with these moments."""
    width = len(first["mean"])
    rows, columns = jnp.triu_indices(width)
    a, b = (
        jnp.zeros((width, width)).at[rows, columns].set(upper).at[columns, rows].set(upper)
        for upper in (first["upper"], second["upper"])
    )
    values, vectors = jnp.linalg.eigh(a)
    root = vectors * jnp.sqrt(jnp.maximum(values, 0))
    overlap = jnp.sqrt(jnp.maximum(jnp.linalg.eigvalsh(root.T @ b @ root), 0)).sum()
    shift = jnp.square(first["mean"] - second["mean"]).sum()
    return jnp.sqrt(jnp.maximum(shift + jnp.trace(a) + jnp.trace(b) - 2 * overlap, 0))


def summary(features: np.ndarray) -> np.ndarray:
    """Means and spreads. Two summaries' Euclidean distance is `bures` without correlations."""
    if features.shape[1] > SUMMARY_WIDTH:  # on the host, as every site has its own count
        features = features @ _directions(features.shape[1], SUMMARY_WIDTH)
    return np.concatenate([features.mean(axis=0), features.std(axis=0)])


def summary_of_moments(mean: Any, variance: Any) -> np.ndarray:
    """`summary`, of features that are taken to be uncorrelated."""
    if len(mean) > SUMMARY_WIDTH:
        directions = _directions(len(mean), SUMMARY_WIDTH)
        mean, variance = mean @ directions, variance @ np.square(directions)
    return np.concatenate([mean, np.sqrt(variance)])


def _bridge(key: jax.Array, features: jax.Array, gap: jax.Array) -> jax.Array:
    """Stand-ins for interpolates: own features, moved part of the way to the peer's mean."""
    return features + jax.random.uniform(key, (len(features), 1)) * gap


@partial(jax.jit, static_argnames="critic")
def critic_gradient(
    critic: Discriminator,
    weights: jax.Array,
    key: jax.Array,
    features: jax.Array,
    sign: float,
    gap: jax.Array,
) -> jax.Array:
    """`sign` is 1 on the candidate's node and -1 on the target's."""

    def loss(weights: jax.Array) -> jax.Array:
        score = partial(critic.score, weights)
        # One-sided, for a critic must pass through slope 0 to bend round a wider distribution.
        excess = jax.nn.relu(wassda.slopes(score, _bridge(key, features, gap)) - 1)
        penalty = wassda.PENALTY_WEIGHT / 2 * jnp.square(excess).mean()
        return penalty - sign * score(features).mean()

    return jax.grad(loss)(weights)


@partial(jax.jit, static_argnames="critic")
def critic_reading(
    critic: Discriminator,
    weights: jax.Array,
    key: jax.Array,
    features: jax.Array,
    sign: float,
    gap: jax.Array,
) -> jax.Array:
    """[signed mean score, mean slope]"""
    score = partial(critic.score, weights)
    slope = wassda.slopes(score, _bridge(key, features, gap)).mean()
    return jnp.stack([sign * score(features).mean(), slope])


def wasserstein(mean_reading: np.ndarray) -> float:
    """A penalty lets the slope exceed 1; dividing by the slope takes that bias out."""
    return abs(2 * float(mean_reading[0]) / max(1, float(mean_reading[1])))


@partial(jax.jit, static_argnames="critic")
def classifier_gradient(
    critic: Discriminator, weights: jax.Array, key: jax.Array, features: jax.Array, sign: float
) -> jax.Array:
    return jax.grad(lambda w: adda.mapping_loss(sign * critic.score(w, features)))(weights)


@partial(jax.jit, static_argnames="critic")
def classifier_error(
    critic: Discriminator, weights: jax.Array, features: jax.Array, sign: float
) -> jax.Array:
    """[this node's error rate]. The mean of the two nodes' rates is the balanced error."""
    return (sign * critic.score(weights, features) <= 0).mean(keepdims=True)


def proxy_a_distance(mean_reading: np.ndarray) -> float:
    return 2 * (1 - 2 * float(mean_reading[0]))
