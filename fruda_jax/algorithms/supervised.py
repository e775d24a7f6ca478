"""Training on labels, true or guessed."""

import jax
import jax.numpy as jnp
import optax

from fruda_jax.algorithms import training
from fruda_jax.algorithms.training import Learner, Recipe
from fruda_jax.models.network import Tree, classify
from fruda_jax.models.programs import quick_jit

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


@quick_jit(static_argnames="recipe", donate_argnames="state")
def steps(recipe: Recipe, state: Learner, key: jax.Array, data: Batch) -> tuple[Learner, jax.Array]:
    """One step for each entry along the data's first axis. Returns the mean loss."""
    samples, labels = data
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, state.step + jnp.arange(len(labels)))
    recipe, samples = training.augment_ahead(recipe, keys, samples)
    state, losses = jax.lax.scan(
        lambda state, inputs: step(recipe, state, *inputs), state, (keys, (samples, labels))
    )
    return state, losses.mean()
