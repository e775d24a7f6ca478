"""Steps of the two traffic baselines. Both send features, which DILS never does.

The discriminator lives on the target's node alone, and is updated at every step.
"""

from functools import partial

import jax
from jax.flatten_util import ravel_pytree

from fruda_jax.algorithms.fruda import dils
from fruda_jax.algorithms.fruda.dils import Game, Info, Replica
from fruda_jax.algorithms.training import sgd, supervised
from fruda_jax.algorithms.training.sgd import Recipe, TrainState
from fruda_jax.algorithms.training.supervised import Batch
from fruda_jax.models.network import Tree
from fruda_jax.runtime.jit import quick_jit

_jit = quick_jit(static_argnames=("game", "recipe"))


@_jit
def target_gradient(
    game: Game,
    recipe: Recipe,
    state: TrainState,
    replica: Replica,
    key: jax.Array,
    data: Batch,
    shared: jax.Array,
) -> tuple[TrainState, Replica, jax.Array, Info]:
    """Updates the discriminator on both nodes' features. Returns the encoder's flat gradient."""
    (samples, labels), weights, objective = data, replica.weights[0], game.objective
    loss = partial(dils.encoder_loss, game, [weights], labels)
    state, gradients, (features, *losses) = sgd.gradient(recipe, state, key, samples, loss)
    common = weights, key, state.model.classifier
    own_loss, own = dils.half_gradient(game, objective.target_half, *common, features)
    theirs = dils.half_gradient(game, objective.collaborator_half, *common, shared)[1]
    replica = dils.apply_sync(game, replica, (own + theirs) / 2)
    return state, replica, ravel_pytree(gradients)[0], Info(own_loss, *losses)


@quick_jit(static_argnames="recipe")
def descend(recipe: Recipe, state: TrainState, gradient: jax.Array) -> TrainState:
    unravel = ravel_pytree({"encoder": state.model.encoder["params"]})[1]
    return sgd.descend(recipe, state, unravel(gradient))


@quick_jit(static_argnames="recipe")
def collaborator_features(
    recipe: Recipe, state: TrainState, key: jax.Array, samples: jax.Array
) -> jax.Array:
    return sgd.features_for_training(recipe, state.model.encoder, key, samples)[0]


@quick_jit(static_argnames="game")
def feature_gradient(
    game: Game, replica: Replica, classifier: Tree, shared: jax.Array
) -> jax.Array:
    """FADA*: how the collaborator's features should move to pass for the target's."""

    def loss(features: jax.Array) -> jax.Array:
        mapping = dils.mapping_loss(game, replica.weights[0], classifier, features, sign=-1)
        return game.adversarial_weight * mapping

    return jax.grad(loss)(shared)


@quick_jit(static_argnames="recipe")
def collaborator_gradient(
    recipe: Recipe, state: TrainState, key: jax.Array, data: Batch, pull: jax.Array
) -> tuple[TrainState, jax.Array]:
    """Returns the flat gradient of FADA*'s collaborator, with its state.

    It is the gradient of the task loss, plus `pull` backpropagated from the features.
    """
    samples, labels = data

    def loss(classifier: Tree, features: jax.Array) -> tuple[jax.Array, None]:
        task = supervised.cross_entropy(classifier, features, labels)
        return task + (pull * features).sum(), None

    state, gradients, _ = sgd.gradient(recipe, state, key, samples, loss)
    return state, ravel_pytree(gradients)[0]
