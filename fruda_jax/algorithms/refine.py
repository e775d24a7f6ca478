"""Refinement: guessed labels for a pool of the target's samples, made on the target's node.

A model from a nearby domain often names a target's cluster wrongly in part, yet still separates
the clusters. So guesses spread over the graph of nearest neighbours (Zhou et al. 2004), which
needs no assumption about the class mix. Balancing does, and is applied only where the evidence
allows it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from fruda_jax.models.programs import quick_jit

SPREAD_ITERATIONS = 20
BALANCE_ITERATIONS = 15
LARGEST_CORRECTION = 100.0
SHARPNESS = 3
# Balance is full while the mix's gap is below GATE - 0.5 times the uncertainty, and off from GATE.
GATE = 1.4
SAMPLES_WITHOUT_SLACK = 20_000
SETTLING_ROUNDS, SETTLING_PULL = 4, 0.2
LEAST_RENAMED = 0.05  # of the gap to the source's mix: balance that closes less renames nothing


class Pool(NamedTuple):
    """Padded to one of a few sizes, so that domains share compilations."""

    features: jax.Array  # (n, width)
    probabilities: jax.Array  # (n, classes), the teacher's
    real: jax.Array  # (n,), 0 for padding and 1 otherwise


def _mean(pool: Pool, rows: jax.Array) -> jax.Array:
    return pool.real @ rows / pool.real.sum()


def _normalised(rows: jax.Array) -> jax.Array:
    return rows / (rows.sum(axis=1, keepdims=True) + 1e-30)


def nearest_neighbours(pool: Pool, count: int) -> jax.Array:
    """(n, count) indices, by cosine similarity about the pool's mean."""
    centred = pool.features - _mean(pool, pool.features)
    unit = centred / (jnp.linalg.norm(centred, axis=1, keepdims=True) + 1e-9)
    barred = jnp.eye(len(unit), dtype=bool) | (pool.real == 0)
    return jax.lax.top_k(jnp.where(barred, -2, unit @ unit.T), count)[1]


def spread(seeds: jax.Array, neighbours: jax.Array, reach: ArrayLike) -> jax.Array:
    """Iterates z <- (1 - reach) seeds + reach * (mean of the neighbours' z)."""
    if not neighbours.shape[1]:
        return seeds

    def once(_: jax.Array, z: jax.Array) -> jax.Array:
        return (1 - reach) * seeds + reach * z[neighbours.T].mean(axis=0)

    return jax.lax.fori_loop(0, SPREAD_ITERATIONS, once, seeds)


def _balanced(pool: Pool, rows: jax.Array, mix: jax.Array, strength: ArrayLike) -> jax.Array:
    """Scales each class so that the rows' mean nears `mix`, by Sinkhorn's iteration."""

    def once(_: jax.Array, factors: jax.Array) -> jax.Array:
        reached = _mean(pool, _normalised(rows * factors))
        return jnp.clip(
            factors * mix / (reached + 1e-6), 1 / LARGEST_CORRECTION, LARGEST_CORRECTION
        )

    factors = jax.lax.fori_loop(0, BALANCE_ITERATIONS, once, jnp.ones_like(mix))
    return _normalised(rows * factors**strength)


def mix_gap(pool: Pool, probabilities: jax.Array, mix: jax.Array) -> jax.Array:
    """Total variation between the predicted classes and `mix`, less what chance would give."""
    predicted = _mean(pool, jax.nn.one_hot(probabilities.argmax(axis=1), len(mix)))
    chance = jnp.sqrt(mix * (1 - mix) / (2 * jnp.pi * pool.real.sum())).sum()
    return jnp.maximum(jnp.abs(predicted - mix).sum() / 2 - chance, 0)


@quick_jit(static_argnames=("neighbours", "balance"))
def guess(
    pool: Pool, mix: jax.Array, slack: jax.Array, reach: jax.Array, neighbours: int, balance: bool
) -> jax.Array:
    """(n, classes). Balance passes through a gate.

    Unsure guesses can misplace only about as much mass as they are unsure of. A wider
    gap to the source's mix must be real, and the target is then left to its own mix.
    """
    graph = nearest_neighbours(pool, neighbours)
    labels = spread(pool.probabilities, graph, reach)
    if not balance:
        return _normalised(labels**SHARPNESS)
    gap = mix_gap(pool, labels, mix)
    uncertainty = _mean(pool, 1 - labels.max(axis=1))
    gate = jnp.clip(2 * (GATE - gap / (uncertainty + 1e-6)), 0, 1)
    excess = jnp.clip(_mean(pool, _normalised(labels**SHARPNESS)) - mix, -slack, slack)
    goal = mix + (excess - excess.sum() * mix)
    # Before spreading, balance decides what whole clusters are called.
    seeds = _balanced(pool, pool.probabilities, goal, gate)
    labels = _normalised(spread(seeds, graph, reach) ** SHARPNESS)
    # After it, balance keeps a small cluster from staying with a class that is already full.
    return _balanced(pool, labels, goal, gate)


def _settled(pool: Pool, graph: jax.Array, mix: jax.Array, reach: ArrayLike, on: bool) -> jax.Array:
    """Spreads and sharpens until whole clusters share a name, with balance `on` or off."""

    def balanced(rows: jax.Array) -> jax.Array:
        return _balanced(pool, _balanced(pool, rows, mix, 1.0), mix, 1.0) if on else rows

    def once(_: jax.Array, labels: jax.Array) -> jax.Array:
        seeds = labels + SETTLING_PULL * (first - labels)
        return balanced(_normalised(spread(seeds, graph, reach) ** SHARPNESS))

    first = balanced(pool.probabilities)
    return jax.lax.fori_loop(0, SETTLING_ROUNDS, once, first)


@quick_jit(static_argnames="neighbours")
def renaming(
    pool: Pool, mix: jax.Array, reach: float, neighbours: int
) -> tuple[jax.Array, jax.Array]:
    """Labels in the source's mix, and their cost: low if they rename clusters, high if they cut.

    A model can be sure of a wrong name, which shuts the gate. But a misnamed cluster takes its own
    name back along its border, whereas a skewed target must split a cluster to reach the mix. The
    edges that a split cuts grow about as the root of its size.
    """
    graph = nearest_neighbours(pool, neighbours)

    def cut_and_gap(labels: jax.Array) -> jax.Array:
        classes = labels.argmax(axis=1)
        cut = _mean(pool, (classes[graph] != classes[:, None]).mean(axis=1))
        shares = _mean(pool, jax.nn.one_hot(classes, len(mix)))
        return jnp.stack([cut, jnp.abs(shares - mix).sum() / 2])

    free, balanced = (_settled(pool, graph, mix, reach, on) for on in (False, True))
    cut, gap = cut_and_gap(balanced) - cut_and_gap(free)
    return balanced, jnp.where(-gap > LEAST_RENAMED, cut / jnp.sqrt(jnp.abs(gap)), jnp.inf)


def sampling_slack(mix: np.ndarray, samples: int) -> np.ndarray:
    """How far two domains of this size can differ in each class by chance: two standard errors."""
    return 2 * np.sqrt(mix * max(0, 2 / samples - 2 / SAMPLES_WITHOUT_SLACK))


def anchor_weight(uncertainty_at_home: float, uncertainty_here: float) -> float:
    """How far the collaborator's own predictions are kept as labels.

    Doubt that its model also has at home comes from classes that overlap, not from the shift.
    Refining that away moves boundaries which labels had put in the right place.
    """
    return min(1.0, uncertainty_at_home / max(uncertainty_here, 1e-9)) ** 2
