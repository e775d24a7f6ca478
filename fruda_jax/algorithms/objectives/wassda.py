"""Wasserstein adaptation (Shen et al. 2018), with each node penalising its own features."""

import jax
import jax.numpy as jnp

from fruda_jax.algorithms.objectives import Objective, Score

# The gradient penalty's weight, as in Gulrajani et al. (2017).
PENALTY_WEIGHT = 10.0


def slopes(score: Score, points: jax.Array) -> jax.Array:
    gradients = jax.grad(lambda x: score(x).sum())(points)
    return jnp.sqrt(jnp.square(gradients).sum(axis=1) + 1e-12)


def half_penalty(score: Score, points: jax.Array) -> jax.Array:
    return PENALTY_WEIGHT / 2 * jnp.square(slopes(score, points) - 1).mean()


def _interpolates(key: jax.Array, features: jax.Array) -> jax.Array:
    share = jax.random.uniform(key, (len(features), 1))
    return features + share * (jnp.roll(features, 1, axis=0) - features)


def collaborator_half(score: Score, key: jax.Array, features: jax.Array) -> jax.Array:
    return -score(features).mean() + half_penalty(score, _interpolates(key, features))


def target_half(score: Score, key: jax.Array, features: jax.Array) -> jax.Array:
    return score(features).mean() + half_penalty(score, _interpolates(key, features))


def mapping_loss(scores: jax.Array) -> jax.Array:
    return -scores.mean()


OBJECTIVE = Objective(collaborator_half, target_half, mapping_loss)
