"""Adversarial objectives, one a file. Each file's `OBJECTIVE` is found by the file's name."""

from collections.abc import Callable
from typing import NamedTuple

import jax

Score = Callable[[jax.Array], jax.Array]  # inputs (batch, width) -> scores (batch,)
HalfLoss = Callable[..., jax.Array]  # (score, key, inputs) -> loss


class Objective(NamedTuple):
    """An adversarial loss for DILS, split so that each node computes its half alone.

    Each of the three losses returns a scalar. One that has a parameter `probabilities` is also
    given the classifier's predictions for the batch, as (batch, classes).

    Parameters
    ----------
    collaborator_half, target_half
        Functions of `(score, key, inputs)`, whose sum the discriminator minimises. `inputs` are one
        node's features, and `score(inputs)` is the discriminator's output for each of them.
    mapping_loss
        A function of the target's scores, which its encoder minimises.
    moves_collaborator
        Whether a copy of the collaborator's encoder, and then the classifier, train too.
    conditioning
        A function of `(features, probabilities)`. The discriminator's inputs are then what it
        returns, as (batch, any width), in place of the features.

    Examples
    --------
    >>> OBJECTIVE = Objective(
    ...     collaborator_half=lambda score, key, inputs: ((score(inputs) - 1) ** 2).mean(),
    ...     target_half=lambda score, key, inputs: (score(inputs) ** 2).mean(),
    ...     mapping_loss=lambda scores: ((scores - 1) ** 2).mean(),
    ... )
    >>> float(OBJECTIVE.mapping_loss(jax.numpy.array([1.0, 3.0])))
    2.0
    """

    collaborator_half: HalfLoss
    target_half: HalfLoss
    mapping_loss: Callable[..., jax.Array]
    moves_collaborator: bool = False
    conditioning: Callable[[jax.Array, jax.Array], jax.Array] | None = None
