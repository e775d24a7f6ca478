"""Gradient reversal (Ganin et al. 2016): the encoder maximises the discriminator's own loss."""

import jax

from fruda_jax.algorithms.objectives import adda


def mapping_loss(scores: jax.Array) -> jax.Array:
    # The collaborator's half does not depend on the target's encoder.
    return -jax.nn.softplus(scores).mean()


OBJECTIVE = adda.OBJECTIVE._replace(mapping_loss=mapping_loss)
