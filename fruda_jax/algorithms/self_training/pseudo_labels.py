"""Refinement: pseudo-labels for a draw of the target's samples, made on the target's node.

A model from a nearby domain often names a target's cluster wrongly in part, yet still separates
the clusters. So pseudo-labels spread over the graph of nearest neighbours (Zhou et al. 2004), which
needs no assumption about the class prior. Balancing does assume a prior, and is applied only where
the evidence allows it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from fruda_jax.runtime.jit import quick_jit

# Steps along the neighbour graph, and of Sinkhorn's scaling: fixed, so that each is one program.
SPREAD_ITERATIONS = 20
BALANCE_ITERATIONS = 15
# The largest factor on a class's odds. Without it, balancing would invent a class that the site
# lacks.
LARGEST_CORRECTION = 100.0
# Spreading flattens the labels. This power, an inverse temperature, makes up for it.
SHARPNESS = 3
# Balancing is full while `prior_gap` is under GATE - 0.5 times the uncertainty, and off at GATE.
GATE = 1.4
# From this many samples on, chance hardly moves a site's class shares off its prior.
SAMPLES_WITHOUT_SLACK = 20_000
# Rounds of spreading and balancing. The pull to the first labels keeps them from wandering.
RENAMING_ROUNDS, RENAMING_PULL = 4, 0.2
# Balancing renames nothing unless it brings the class shares this much nearer to the source's
# prior, in total variation.
LEAST_RENAMED = 0.05


class Predictions(NamedTuple):
    """The target's features and the teacher's probabilities for them.

    They are padded to one of a few sizes, so that domains share compilations.
    """

    features: jax.Array  # (n, width)
    probabilities: jax.Array  # (n, classes), the teacher's
    real: jax.Array  # (n,), 0 for padding and 1 otherwise


def _mean(target: Predictions, rows: jax.Array) -> jax.Array:
    return target.real @ rows / target.real.sum()


def _normalised(rows: jax.Array) -> jax.Array:
    return rows / (rows.sum(axis=1, keepdims=True) + 1e-30)


def nearest_neighbours(target: Predictions, count: int) -> jax.Array:
    """Returns each sample's neighbours as (n, count) indices, by centred cosine similarity."""
    centred = target.features - _mean(target, target.features)
    unit = centred / (jnp.linalg.norm(centred, axis=1, keepdims=True) + 1e-9)
    barred = jnp.eye(len(unit), dtype=bool) | (target.real == 0)
    return jax.lax.top_k(jnp.where(barred, -2, unit @ unit.T), count)[1]


def spread(seeds: jax.Array, neighbours: jax.Array, reach: ArrayLike) -> jax.Array:
    """Spreads labels over the graph of nearest neighbours.

    It iterates z <- (1 - reach) seeds + reach * (mean of the neighbours' z).
    """
    if not neighbours.shape[1]:
        return seeds

    def once(_: jax.Array, z: jax.Array) -> jax.Array:
        return (1 - reach) * seeds + reach * z[neighbours.T].mean(axis=0)

    return jax.lax.fori_loop(0, SPREAD_ITERATIONS, once, seeds)


def _balanced(
    target: Predictions, rows: jax.Array, prior: jax.Array, strength: ArrayLike
) -> jax.Array:
    """Scales each class so that the rows' mean nears `prior`, by Sinkhorn's iteration."""

    def once(_: jax.Array, factors: jax.Array) -> jax.Array:
        reached = _mean(target, _normalised(rows * factors))
        return jnp.clip(
            factors * prior / (reached + 1e-6), 1 / LARGEST_CORRECTION, LARGEST_CORRECTION
        )

    factors = jax.lax.fori_loop(0, BALANCE_ITERATIONS, once, jnp.ones_like(prior))
    return _normalised(rows * factors**strength)


def prior_gap(target: Predictions, probabilities: jax.Array, prior: jax.Array) -> jax.Array:
    """Total variation between the predicted classes and `prior`, less what chance would give."""
    predicted = _mean(target, jax.nn.one_hot(probabilities.argmax(axis=1), len(prior)))
    chance = jnp.sqrt(prior * (1 - prior) / (2 * jnp.pi * target.real.sum())).sum()
    return jnp.maximum(jnp.abs(predicted - prior).sum() / 2 - chance, 0)


@quick_jit(static_argnames=("neighbours", "balance"))
def guess(
    target: Predictions,
    prior: jax.Array,
    slack: jax.Array,
    reach: jax.Array,
    neighbours: int,
    balance: bool,
) -> jax.Array:
    """Returns sharpened pseudo-labels (n, classes), balanced towards `prior` if a gate allows.

    Uncertain predictions can misplace only about as much mass as their uncertainty. A larger
    difference from the source's prior must be real, so the gate shuts, and the target is left to
    its own class prior.
    """
    graph = nearest_neighbours(target, neighbours)
    labels = spread(target.probabilities, graph, reach)
    if not balance:
        return _normalised(labels**SHARPNESS)
    gap = prior_gap(target, labels, prior)
    uncertainty = _mean(target, 1 - labels.max(axis=1))
    gate = jnp.clip(2 * (GATE - gap / (uncertainty + 1e-6)), 0, 1)
    excess = jnp.clip(_mean(target, _normalised(labels**SHARPNESS)) - prior, -slack, slack)
    goal = prior + (excess - excess.sum() * prior)
    # Before spreading, balance decides what whole clusters are called.
    seeds = _balanced(target, target.probabilities, goal, gate)
    labels = _normalised(spread(seeds, graph, reach) ** SHARPNESS)
    # After it, balance keeps a small cluster from staying with a class that is already full.
    return _balanced(target, labels, goal, gate)


def _named_clusters(
    target: Predictions, graph: jax.Array, prior: jax.Array, reach: ArrayLike, on: bool
) -> jax.Array:
    """Spreads and sharpens until whole clusters share a name, with balance `on` or off."""

    def balanced(rows: jax.Array) -> jax.Array:
        return _balanced(target, _balanced(target, rows, prior, 1.0), prior, 1.0) if on else rows

    def once(_: jax.Array, labels: jax.Array) -> jax.Array:
        seeds = labels + RENAMING_PULL * (first - labels)
        return balanced(_normalised(spread(seeds, graph, reach) ** SHARPNESS))

    first = balanced(target.probabilities)
    return jax.lax.fori_loop(0, RENAMING_ROUNDS, once, first)


@quick_jit(static_argnames="neighbours")
def renaming(
    target: Predictions, prior: jax.Array, reach: float, neighbours: int
) -> tuple[jax.Array, jax.Array]:
    """Returns pseudo-labels that are forced to the source's prior, and their cost in cut edges.

    The cost is low if they rename whole clusters, and high if they split clusters. A model can be
    sure of a wrong name, which shuts the gate in `guess`. But a misnamed cluster takes its own name
    back along its border, whereas a skewed target must split a cluster to reach the prior. The
    edges that a split cuts grow about as the square root of its size.
    """
    graph = nearest_neighbours(target, neighbours)

    def cut_and_gap(labels: jax.Array) -> jax.Array:
        classes = labels.argmax(axis=1)
        cut = _mean(target, (classes[graph] != classes[:, None]).mean(axis=1))
        shares = _mean(target, jax.nn.one_hot(classes, len(prior)))
        return jnp.stack([cut, jnp.abs(shares - prior).sum() / 2])

    free, balanced = (_named_clusters(target, graph, prior, reach, on) for on in (False, True))
    cut, gap = cut_and_gap(balanced) - cut_and_gap(free)
    return balanced, jnp.where(-gap > LEAST_RENAMED, cut / jnp.sqrt(jnp.abs(gap)), jnp.inf)


def sampling_slack(prior: np.ndarray, samples: int) -> np.ndarray:
    """Returns how far each class's share can differ by chance between two domains of this size.

    The slack is two standard errors.
    """
    return 2 * np.sqrt(prior * max(0, 2 / samples - 2 / SAMPLES_WITHOUT_SLACK))


def anchor_weight(at_source: float, uncertainty_here: float) -> float:
    """Returns the weight of the collaborator's own predictions in the pseudo-labels.

    Uncertainty that its model also has at the source comes from classes that overlap, not from
    the shift. Refining that away moves boundaries which labels had put in the right place.
    """
    return min(1.0, at_source / max(uncertainty_here, 1e-9)) ** 2
