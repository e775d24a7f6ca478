"""MCC: Jin, Wang, Long and Wang (2020), "Minimum Class Confusion for Versatile Domain Adaptation",
arXiv 1912.03699.

The encoder lowers class confusion: the extent to which a prediction splits its probability between
two classes. The paper adds the cross-entropy of the source's samples, but here those never leave
their site. The frozen classifier stands in for that term.
"""

import jax
import jax.numpy as jnp

from fruda_jax.extend import Batch, Method

TEMPERATURE = 2.5


def loss(batch: Batch) -> jax.Array:
    logs = jax.nn.log_softmax(batch.logits / TEMPERATURE)
    probabilities = jnp.exp(logs)
    entropy = jax.lax.stop_gradient(-(probabilities * logs).sum(axis=1))
    certainty = 1 + jnp.exp(-entropy)
    confusion = (probabilities.T * certainty / certainty.mean()) @ probabilities
    confusion /= confusion.sum(axis=1, keepdims=True) + 1e-12
    return (confusion.sum() - jnp.trace(confusion)) / len(confusion)


METHOD = Method(loss)
