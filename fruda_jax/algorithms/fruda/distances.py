"""The distances between two domains. Each node computes its half, and no feature crosses.

The paper's two distances, W1 and the proxy A-distance, train a small network that has a replica on
each node, and average its gradient at each step. What the target then holds of one candidate is
`Evidence`, which `ocs.score_all` reduces to a distance for all candidates at once.
"""

from functools import partial
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from flax import struct

from fruda_jax.algorithms.alignment import summaries
from fruda_jax.algorithms.objectives import adda, wassda
from fruda_jax.models.discriminator import Discriminator

CANDIDATE, TARGET = 1.0, -1.0  # the sign of a node's half


class Evidence(Protocol):
    """What a distance is computed from: a tree of arrays, of the same shapes for all candidates."""

    def distance(self) -> jax.Array: ...


class Summaries(struct.PyTreeNode):
    """The Euclidean distance between two sites' means and standard deviations."""

    gap: Any

    def distance(self) -> jax.Array:
        return jnp.linalg.norm(self.gap)


class Bures(struct.PyTreeNode):
    """The 2-Wasserstein distance between Gaussians with the two sites' moments."""

    features: Any  # the target's, as `summaries.projected` gives them
    moments: Any  # the candidate's

    def distance(self) -> jax.Array:
        return summaries.bures(self.moments, summaries.moments(self.features))


class Wasserstein(struct.PyTreeNode):
    """W1: the difference of a trained critic's means on the two nodes."""

    critic: Discriminator = struct.field(pytree_node=False)
    weights: Any
    key: Any
    features: Any  # this node's, less the middle of the two nodes' means
    gap: Any  # from this node's mean to the other's
    theirs: Any = None  # the other node's reading

    def reading(self, sign: float) -> jax.Array:
        """This node's signed mean score, and the critic's mean slope here."""
        score = partial(self.critic.score, self.weights)
        slope = wassda.slopes(score, _bridge(self.key, self.features, self.gap)).mean()
        return jnp.stack([sign * score(self.features).mean(), slope])

    def distance(self) -> jax.Array:
        # A penalty lets the slope exceed 1, and dividing by the slope takes that bias out.
        difference, slopes = self.theirs + self.reading(TARGET)
        return jnp.abs(difference) / jnp.maximum(1, slopes / 2)


class ProxyA(struct.PyTreeNode):
    """The proxy A-distance, 2 (1 - 2 error), by a domain classifier's balanced error."""

    critic: Discriminator = struct.field(pytree_node=False)
    weights: Any
    features: Any  # of this node's samples that the classifier was not trained on
    theirs: Any = None  # the other node's reading

    def reading(self, sign: float) -> jax.Array:
        """This node's error rate."""
        return (sign * self.critic.score(self.weights, self.features) <= 0).mean(keepdims=True)

    def distance(self) -> jax.Array:
        return 2 * (1 - (self.theirs + self.reading(TARGET))[0])


@jax.jit
def candidates_reading(trained: Wasserstein | ProxyA) -> jax.Array:
    return trained.reading(CANDIDATE)


def _bridge(key: jax.Array, features: jax.Array, gap: jax.Array) -> jax.Array:
    """Returns stand-ins for interpolates: local features, moved part-way to the peer's mean."""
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
    def loss(weights: jax.Array) -> jax.Array:
        score = partial(critic.score, weights)
        # The penalty is one-sided: a critic must pass through slope 0 to bend round a wider
        # distribution.
        excess = jax.nn.relu(wassda.slopes(score, _bridge(key, features, gap)) - 1)
        penalty = wassda.PENALTY_WEIGHT / 2 * jnp.square(excess).mean()
        return penalty - sign * score(features).mean()

    return jax.grad(loss)(weights)


@partial(jax.jit, static_argnames="critic")
def classifier_gradient(
    critic: Discriminator, weights: jax.Array, key: jax.Array, features: jax.Array, sign: float
) -> jax.Array:
    return jax.grad(lambda w: adda.mapping_loss(sign * critic.score(w, features)))(weights)
