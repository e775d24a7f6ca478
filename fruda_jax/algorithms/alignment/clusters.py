"""EM on a site's own clusters, which corrects the decision boundaries that the moves have drawn."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from fruda_jax.algorithms.padding import Padded

# Few samples cannot place clusters in many directions, so the count limits the rank.
RANK, SAMPLES_A_DIRECTION = 32, 6
# EM is stopped early, so that the clusters refine the vote and do not replace it.
ITERATIONS, SCALINGS = 6, 40
SHRINKAGE = 0.25  # of the classes' common covariance, towards a multiple of the identity
# The weight of the log class prior; below 1, so that a rare class is not swallowed.
SIZE_WEIGHT = 0.75


def components(target: Padded) -> Padded:
    """Returns the samples' principal components, fewer of them where the samples are few."""
    directions = target.principal(RANK)[1]
    kept = jnp.arange(directions.shape[1]) < (target.real.sum() // SAMPLES_A_DIRECTION).clip(1)
    return Padded(target.centred() @ directions * kept, target.real)


def with_prior(logits: Padded, prior: jax.Array) -> jax.Array:
    """Returns the probabilities, with each class's odds scaled until their mean is the `prior`."""

    def scaled(_: jax.Array, logs: jax.Array) -> jax.Array:
        return jax.nn.log_softmax(
            logs + jnp.log((prior + 1e-5) / (logits.mean(jnp.exp(logs)) + 1e-9))
        )

    return jnp.exp(jax.lax.fori_loop(0, SCALINGS, scaled, jax.nn.log_softmax(logits.features)))


def fit_em(
    points: Padded, votes: jax.Array, evidence: ArrayLike, prior: jax.Array | None = None
) -> jax.Array:
    """Returns soft labels from EM for Gaussian classes with a common covariance.

    `votes` is each sample's prior over the classes. The votes and the Gaussians come from the same
    features, so the Gaussian log-likelihood counts only at the weight `evidence`.
    """
    x, count = points.features, points.real.sum()
    total, log_votes = x.T @ x / count, jnp.log(votes + 1e-6)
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
        logits = log_votes + evidence * fit
        if prior is None:
            return jax.nn.softmax(logits)
        return with_prior(Padded(logits, points.real), prior)

    return jax.lax.fori_loop(0, ITERATIONS, once, votes)
