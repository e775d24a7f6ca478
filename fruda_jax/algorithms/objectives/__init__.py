"""Adversarial objectives, one a file. Each file's `OBJECTIVE` is found by the file's name."""

from collections.abc import Callable
from typing import NamedTuple

import jax

Score = Callable[[jax.Array], jax.Array]  # features (batch, width) -> scores (batch,)
HalfLoss = Callable[[Score, jax.Array, jax.Array], jax.Array]  # (score, key, features) -> loss


class Objective(NamedTuple):
    """The discriminator minimises the sum of two halves, each of which sees one node's features."""

    collaborator_half: HalfLoss
    target_half: HalfLoss
    mapping_loss: Callable[[jax.Array], jax.Array]  # of the scores; an encoder minimises it
    # Whether a copy of the collaborator's encoder, and then the classifier, train too.
    moves_collaborator: bool = False
