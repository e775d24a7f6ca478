"""DILS: adversarial adaptation in which only discriminator gradients cross, every p steps.

Between two syncs a replica only applies the last synced gradient, so its weights for all p steps
of a round are known when the round begins. Both nodes compute them with the one function
`apply_sync`, which keeps the replicas bit-identical. A round is then:

    collaborator:  buffer = collaborator_round(replica.weights, its features)
    target:        buffer = target_round(replica.weights, its samples)
    both:          replica = apply_sync(replica, mean of the two buffers)

A buffer is G / p, so their mean is the paper's (G_collaborator + G_target) / 2p.
"""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from fruda_jax.algorithms.objectives import HalfLoss, Objective
from fruda_jax.algorithms.training import sgd, supervised
from fruda_jax.algorithms.training.sgd import Recipe, TrainState
from fruda_jax.algorithms.training.supervised import Batch
from fruda_jax.models.discriminator import Discriminator
from fruda_jax.models.network import Tree, classify
from fruda_jax.runtime.jit import quick_jit

MDAN_SHARPNESS = 10.0  # gamma of the soft maximum over several collaborators
# The learning rate of CADA's collaborator, as a share of the target's. CADA's loss leads the
# collaborator away, and the target must keep up.
COLLABORATOR_PACE = 0.01


class Game(NamedTuple):
    discriminator: Discriminator
    objective: Objective
    period: int
    rate: float
    optimiser: sgd.Optimiser = "adam"
    adversarial_weight: float = 1.0


class Replica(NamedTuple):
    weights: jax.Array  # (period, size): the discriminator at each step of the coming round
    optimiser_state: optax.OptState


class View(NamedTuple):
    """What an objective sees of a batch."""

    inputs: jax.Array  # the discriminator's inputs
    probabilities: jax.Array

    def given_to(self, loss: Callable[..., Any]) -> Callable[..., Any]:
        wants = "probabilities" in inspect.signature(loss).parameters
        return partial(loss, probabilities=self.probabilities) if wants else loss


class Info(NamedTuple):
    """Losses, averaged over a round."""

    discriminator: jax.Array  # this node's half
    mapping: jax.Array
    refinement: jax.Array


def _optimiser(game: Game) -> optax.GradientTransformation:
    """Returns the discriminator's optimiser.

    Its SGD has no momentum, as in the paper's proof of convergence.
    """
    return sgd.make_optimiser(game.optimiser, game.rate, 0.5 if game.optimiser == "adam" else 0.0)


def _apply(
    game: Game, weights: jax.Array, state: optax.OptState, gradient: jax.Array, times: int
) -> Replica:
    def once(carry: tuple[jax.Array, optax.OptState], _: None) -> tuple[Tree, jax.Array]:
        update, state = _optimiser(game).update(gradient, carry[1], carry[0])
        weights = carry[0] + jnp.asarray(update)
        return (weights, state), weights

    (_, state), path = jax.lax.scan(once, (weights, state), length=times)
    return Replica(path, state)


@quick_jit(static_argnames=("game", "width"))
def init(game: Game, key: jax.Array, width: int) -> Replica:
    """Returns the first replica. The gradient applied before the first sync is zero."""
    weights = game.discriminator.initial_weights(key, width)
    state = _optimiser(game).init(weights)
    path, state = _apply(game, weights, state, jnp.zeros_like(weights), game.period - 1)
    return Replica(jnp.concatenate([weights[None], path]), state)


@quick_jit(static_argnames="game")
def apply_sync(game: Game, replica: Replica, synced: jax.Array) -> Replica:
    return _apply(game, replica.weights[-1], replica.optimiser_state, synced, game.period)


def view(game: Game, classifier: Tree, features: jax.Array) -> View:
    probabilities = jax.nn.softmax(classify(classifier, features))
    conditioning = game.objective.conditioning
    return View(conditioning(features, probabilities) if conditioning else features, probabilities)


def input_width(game: Game, classifier: Tree) -> int:
    """Returns the width of the discriminator's input."""
    features = jax.ShapeDtypeStruct((2, len(classifier["kernel"])), jnp.float32)
    return int(jax.eval_shape(partial(view, game), classifier, features).inputs.shape[1])


def half_loss(
    game: Game,
    half: HalfLoss,
    weights: jax.Array,
    key: jax.Array,
    classifier: Tree,
    features: jax.Array,
) -> jax.Array:
    """One node's half of the discriminator's loss."""
    seen = view(game, classifier, features)
    return seen.given_to(half)(partial(game.discriminator.score, weights), key, seen.inputs)


def half_gradient(game: Game, half: HalfLoss, *arguments: Any) -> tuple[jax.Array, jax.Array]:
    """Returns `half_loss`, and its gradient with respect to the discriminator's weights."""
    return jax.value_and_grad(partial(half_loss, game, half))(*arguments)


def mapping_loss(
    game: Game, weights: jax.Array, classifier: Tree, features: jax.Array, sign: int = 1
) -> jax.Array:
    """What an encoder minimises for its features to pass for the collaborator's.

    With a `sign` of -1, they are to pass for the target's.
    """
    seen = view(game, classifier, features)
    scores = game.discriminator.score(weights, seen.inputs)
    return seen.given_to(game.objective.mapping_loss)(scores if sign > 0 else -scores)


@quick_jit(static_argnames="game")
def collaborator_round(
    game: Game, weights: jax.Array, key: jax.Array, classifier: Tree, features: jax.Array
) -> jax.Array:
    """Returns the collaborator's buffer: its mean discriminator gradient over one round.

    `features` is (period, batch, width), from the frozen encoder.
    """

    def accumulate(buffer: jax.Array, data: tuple[jax.Array, ...]) -> tuple[jax.Array, None]:
        half, (weights, key, features) = game.objective.collaborator_half, data
        return buffer + half_gradient(game, half, weights, key, classifier, features)[1], None

    data = weights, jax.random.split(key, game.period), features
    return jax.lax.scan(accumulate, jnp.zeros_like(weights[0]), data)[0] / game.period


def encoder_loss(
    game: Game, weights: Tree, labels: jax.Array, classifier: Tree, features: jax.Array
) -> tuple[jax.Array, tuple[jax.Array, jax.Array, jax.Array]]:
    """Returns the encoder's loss: the weighted mapping loss plus the cross-entropy on `labels`.

    `weights` holds one discriminator for each collaborator. With `labels` of zero, only the paper's
    loss remains.
    """
    refinement = supervised.cross_entropy(classifier, features, labels)
    losses = [mapping_loss(game, w, classifier, features) for w in weights]
    mapping = jnp.float32(0)
    if losses:
        mapping = jax.nn.logsumexp(MDAN_SHARPNESS * jnp.stack(losses)) / MDAN_SHARPNESS
    return game.adversarial_weight * mapping + refinement, (features, mapping, refinement)


def _moving_round(
    game: Game,
    half: HalfLoss,
    recipe: Recipe,
    state: TrainState,
    weights: tuple[jax.Array, ...],
    key: jax.Array,
    data: Batch,
) -> tuple[TrainState, tuple[jax.Array, ...], Info]:
    keys = jax.random.split(key, game.period)
    recipe, batches = sgd.augment_ahead(recipe, keys, data[0])

    def step(carry: Tree, inputs: Tree) -> tuple[Tree, Info]:
        (state, buffers), (weights, key, (samples, labels)) = carry, inputs
        loss = partial(encoder_loss, game, weights, labels)
        state, gradients, (features, *losses) = sgd.gradient(recipe, state, key, samples, loss)
        seen = state.model.classifier, features
        halves = [half_gradient(game, half, w, key, *seen) for w in weights]
        buffers = tuple(total + new for total, (_, new) in zip(buffers, halves, strict=True))
        own_loss = jnp.float32(sum(value for value, _ in halves) / max(1, len(halves)))
        return (sgd.descend(recipe, state, gradients), buffers), Info(own_loss, *losses)

    empty = tuple(jnp.zeros_like(w[0]) for w in weights)
    inputs = weights, keys, (batches, data[1])
    (state, buffers), info = jax.lax.scan(step, (state, empty), inputs)
    return state, tuple(total / game.period for total in buffers), jax.tree.map(jnp.mean, info)


@quick_jit(static_argnames=("game", "recipe"), donate_argnames="state")
def target_round(
    game: Game,
    recipe: Recipe,
    state: TrainState,
    weights: tuple[jax.Array, ...],
    key: jax.Array,
    data: Batch,
) -> tuple[TrainState, tuple[jax.Array, ...], Info]:
    """Trains the target's encoder for one round of p steps.

    It takes discriminator weights, and returns a buffer, for each collaborator.
    """
    return _moving_round(game, game.objective.target_half, recipe, state, weights, key, data)


@quick_jit(static_argnames=("game", "recipe"), donate_argnames="state")
def moving_collaborator_round(
    game: Game, recipe: Recipe, state: TrainState, weights: jax.Array, key: jax.Array, data: Batch
) -> tuple[TrainState, jax.Array]:
    """Runs one round of CADA's collaborator, which trains a copy of its encoder."""
    half = game.objective.collaborator_half
    recipe = recipe._replace(rate=COLLABORATOR_PACE * recipe.rate)
    state, (buffer,), _ = _moving_round(game, half, recipe, state, (weights,), key, data)
    return state, buffer
