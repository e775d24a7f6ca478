"""TENT: Wang, Shelhamer, Liu, Olshausen and Darrell (2021), "Tent: Fully Test-Time Adaptation by
Entropy Minimization", arXiv 2006.10726.

The normalisation layers take the target's statistics, and their scales and offsets learn to lower
the entropy of the predictions. This is the paper's offline form: it adapts, and then predicts.
"""

import jax

from fruda_jax.extend import Batch, Method


def loss(batch: Batch) -> jax.Array:
    return -(jax.nn.softmax(batch.logits) * jax.nn.log_softmax(batch.logits)).sum(axis=1).mean()


METHOD = Method(loss, trains="norms")
