"""The paper's two distances between domains. Each node computes its half, and no feature crosses.

Both train a small network that has a replica on each node, and average its gradient at each step.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from fruda_jax.algorithms.objectives import adda, wassda
from fruda_jax.models.discriminator import Discriminator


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
