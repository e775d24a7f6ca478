"""Training on labels, true or guessed."""

from functools import partial

import jax
import optax

from fruda_jax.algorithms import training
from fruda_jax.algorithms.training import Learner, Recipe
from fruda_jax.models.network import Tree, classify

Batch = tuple[jax.Array, jax.Array]  # samples, and soft labels (batch, classes)


def cross_entropy(classifier: Tree, features: jax.Array, labels: jax.Array) -> jax.Array:
    return optax.softmax_cross_entropy(classify(classifier, features), labels).mean()


def step(recipe: Recipe, state: Learner, key: jax.Array, data: Batch) -> tuple[Learner, jax.Array]:
    samples, labels = data

    def loss(classifier: Tree, features: jax.Array) -> tuple[jax.Array, jax.Array]:
        value = cross_entropy(classifier, features, labels)
        return value, value

    state, gradients, value = training.gradient(recipe, state, key, samples, loss)
    return training.descend(recipe, state, gradients), value


@partial(jax.jit, static_argnames="recipe", donate_argnames="state")
def steps(recipe: Recipe, state: Learner, key: jax.Array, data: Batch) -> tuple[Learner, jax.Array]:
    """One step for each entry along the data's first axis. Returns the mean loss."""
    state, losses = jax.lax.scan(
        lambda state, batch: step(recipe, state, jax.random.fold_in(key, state.step), batch),
        state,
        data,
    )
    return state, losses.mean()
