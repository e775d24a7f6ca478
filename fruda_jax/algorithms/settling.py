"""Lets a site's own clusters settle the borders that the moves have drawn."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from fruda_jax.algorithms.pool import Pool

RANK, SAMPLES_A_DIRECTION = 32, 6
ITERATIONS, SCALINGS = 6, 40
SHRINKAGE = 0.25  # of the classes' common covariance, towards a sphere
SIZE_WEIGHT = 0.75  # below 1, so that a rare class is not swallowed


def components(pool: Pool) -> Pool:
    """The samples along their principal directions; along fewer where the samples are few."""
    directions = pool.principal(RANK)[1]
    kept = jnp.arange(directions.shape[1]) < (pool.real.sum() // SAMPLES_A_DIRECTION).clip(1)
    return Pool(pool.centred() @ directions * kept, pool.real)


def in_mix(logits: Pool, mix: jax.Array) -> jax.Array:
    """The probabilities, with each class's odds scaled until their mean is the `mix`."""

    def scaled(_: jax.Array, logs: jax.Array) -> jax.Array:
        return jax.nn.log_softmax(
            logs + jnp.log((mix + 1e-5) / (logits.mean(jnp.exp(logs)) + 1e-9))
        )

    return jnp.exp(jax.lax.fori_loop(0, SCALINGS, scaled, jax.nn.log_softmax(logits.features)))


def settle(
    points: Pool, votes: jax.Array, evidence: ArrayLike, mix: jax.Array | None = None
) -> jax.Array:
    """EM for Gaussian classes with one covariance, with `votes` as each sample's prior.

    Both come from the same features, so the Gaussians count only at the weight `evidence`.
    """
    x, count = points.features, points.real.sum()
    total, prior = x.T @ x / count, jnp.log(votes + 1e-6)
    rank = (jnp.diag(total) > 0).sum().clip(1)

    def once(_: jax.Array, labels: jax.Array) -> jax.Array:
        sizes = points.real @ labels + 1e-6
        means = labels.T @ x / sizes[:, None]
        within = total - (means.T * sizes / count) @ means
        sphere = (jnp.trace(within).clip(1e-4 * jnp.trace(total)) / rank + 1e-12) * jnp.eye(
            len(x.T)
        )
        slopes = jnp.linalg.solve((1 - SHRINKAGE) * within + SHRINKAGE * sphere, means.T)
        fit = x @ slopes - (means.T * slopes).sum(axis=0) / 2 + SIZE_WEIGHT * jnp.log(sizes)
        logits = prior + evidence * fit
        return jax.nn.softmax(logits) if mix is None else in_mix(Pool(logits, points.real), mix)

    return jax.lax.fori_loop(0, ITERATIONS, once, votes)
