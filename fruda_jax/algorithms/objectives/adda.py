"""ADDA (Tzeng et al. 2017). With D = sigmoid(score), -log D is softplus(-score)."""

import jax

from fruda_jax.algorithms.objectives import Objective, Score


def collaborator_half(score: Score, key: jax.Array, features: jax.Array) -> jax.Array:
    return jax.nn.softplus(-score(features)).mean()


def target_half(score: Score, key: jax.Array, features: jax.Array) -> jax.Array:
    return jax.nn.softplus(score(features)).mean()


def mapping_loss(scores: jax.Array) -> jax.Array:
    return jax.nn.softplus(-scores).mean()


OBJECTIVE = Objective(collaborator_half, target_half, mapping_loss)
