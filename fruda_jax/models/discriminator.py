"""The discriminator, which also serves as critic and as domain classifier."""

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree


class Discriminator(nn.Module):
    """A perceptron from features (batch, width) to scores (batch,), high for the collaborator's.

    Its weights are handled as one flat vector, since that is how their gradients cross nodes.
    """

    hidden: int

    @nn.compact
    def __call__(self, features: jax.Array) -> jax.Array:
        x = nn.leaky_relu(nn.Dense(self.hidden)(features), 0.2)
        x = nn.leaky_relu(nn.Dense(self.hidden)(x), 0.2)
        return nn.Dense(1)(x)[:, 0]

    @nn.nowrap
    def initial_weights(self, key: jax.Array, width: int) -> jax.Array:
        return ravel_pytree(self.init(key, jnp.zeros((1, width))))[0]

    @nn.nowrap
    def score(self, weights: jax.Array, features: jax.Array) -> jax.Array:
        shapes = jax.eval_shape(self.init, jax.random.key(0), features)
        unravel = ravel_pytree(jax.tree.map(jnp.zeros_like, shapes))[1]
        return jnp.asarray(self.apply(unravel(weights), features))
