"""CDAN: Long, Cao, Wang and Jordan (2018), "Conditional Adversarial Domain Adaptation", arXiv
1705.10667.

The discriminator sees the outer product of a sample's features and its predictions, and the encoder
maximises the discriminator's loss. This is the plain form, without entropy weights.
"""

import jax
import numpy as np

from fruda_jax.extend import Objective

# An outer product wider than WIDEST gives way to a randomised multilinear map of RANDOM_WIDTH.
WIDEST, RANDOM_WIDTH = 4096, 1024


def multilinear_map(features: jax.Array, probabilities: jax.Array) -> jax.Array:
    probabilities = jax.lax.stop_gradient(probabilities)
    if features.shape[1] * probabilities.shape[1] <= WIDEST:
        return (features[:, :, None] * probabilities[:, None]).reshape(len(features), -1)
    rng = np.random.RandomState(0)  # both nodes must draw the same matrices
    first, second = (
        each @ rng.standard_normal((each.shape[1], RANDOM_WIDTH)).astype(np.float32)
        for each in (features, probabilities)
    )
    return first * second / RANDOM_WIDTH**0.5


OBJECTIVE = Objective(
    collaborator_half=lambda score, key, inputs: jax.nn.softplus(-score(inputs)).mean(),
    target_half=lambda score, key, inputs: jax.nn.softplus(score(inputs)).mean(),
    mapping_loss=lambda scores: -jax.nn.softplus(scores).mean(),
    conditioning=multilinear_map,
)
