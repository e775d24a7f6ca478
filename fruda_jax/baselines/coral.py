"""Deep CORAL: Sun and Saenko (2016), "Deep CORAL: Correlation Alignment for Deep Domain
Adaptation", arXiv 1607.01719.

The encoder learns to match the covariance of the target's features to the one in the collaborator's
profile. The paper adds the cross-entropy of the source's samples, but here those never leave their
site. The frozen classifier stands in for that term.
"""

import jax
import jax.numpy as jnp

from fruda_jax.extend import Batch, Method


def loss(batch: Batch) -> jax.Array:
    gap = jnp.cov(batch.features, rowvar=False) - batch.profile.feature_covariance()
    return jnp.square(gap).sum() / (4 * len(gap) ** 2)


METHOD = Method(loss)
