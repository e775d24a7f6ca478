"""Optimal collaborator selection, and the one program that scores the candidates by any rule."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fruda_jax.algorithms.fruda.distances import Evidence
from fruda_jax.runtime.jit import BRIEF, quick_jit

# The paper's theta_CE: the cross-entropy's Lipschitz constant in the logits. See BUILD_NOTES.md.
CROSS_ENTROPY_CONSTANT = math.sqrt(2)


class Candidates(NamedTuple):
    """What a selection rule knows of the k candidates. Each field is a float32 array (k,).

    Parameters
    ----------
    error
        The L1 error of the candidate's model on its own domain: the paper's eps_L1.
    lipschitz
        The Lipschitz constant of that model: the paper's theta.
    distance
        The distance from the candidate's features to the target's, by `selection.distance`.
    expected
        The accuracy that a hop from the candidate is expected to reach here, from 0 to 1.
    arrival
        The candidate's place in the order of arrival. The source has 0.

    Examples
    --------
    A rule returns a score for each candidate, and the least wins.

    >>> def score(candidates):
    ...     return candidates.distance + candidates.error
    >>> score(Candidates(*jnp.array([[0.5, 0.25], [9, 9], [1, 2], [0.9, 0.8], [0, 1]]))).tolist()
    [1.5, 2.25]
    """

    error: jax.Array
    lipschitz: jax.Array
    distance: jax.Array
    expected: jax.Array
    arrival: jax.Array


Score = Callable[[Candidates], jax.Array]


def bounds(candidates: Candidates) -> jax.Array:
    """OCS's bound on the target's loss: theta_CE * (eps_L1 + 2 theta W1)."""
    error, theta, distance = candidates.error, candidates.lipschitz, candidates.distance
    return CROSS_ENTROPY_CONSTANT * (error + 2 * theta * distance)


def score_all(
    score: Score, candidates: Candidates, evidence: Sequence[Evidence]
) -> tuple[np.ndarray, np.ndarray]:
    """Returns each candidate's distance, computed from its evidence, and its score.

    Evidence of one kind is stacked. Kinds mix only where some candidates are under noise.
    """
    places: dict[type, list[int]] = {}
    for place, each in enumerate(evidence):
        places.setdefault(type(each), []).append(place)
    stacks = [
        jax.tree.map(lambda *leaves: np.stack(leaves), *(evidence[place] for place in own))
        for own in places.values()
    ]
    order = np.argsort(np.concatenate([*places.values()]))
    return jax.device_get(_score_all(score, candidates, stacks, order))


@quick_jit(BRIEF, static_argnames="score")
def _score_all(
    score: Score, candidates: Candidates, stacks: list[Evidence], order: jax.Array
) -> tuple[jax.Array, jax.Array]:
    measured = [jax.vmap(lambda each: each.distance())(stack) for stack in stacks]
    distance = jnp.concatenate(measured)[order]
    return distance, jnp.asarray(score(candidates._replace(distance=distance)), jnp.float32)
