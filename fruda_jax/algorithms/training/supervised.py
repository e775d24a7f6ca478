"""Training on labels, true or guessed."""

import jax
import jax.numpy as jnp
import optax

from fruda_jax.algorithms.training import sgd
from fruda_jax.algorithms.training.sgd import Recipe, TrainState
from fruda_jax.models.network import Tree, classify
from fruda_jax.runtime.jit import quick_jit

Batch = tuple[jax.Array, jax.Array]  # samples, and soft labels (batch, classes)


def cross_entropy(classifier: Tree, features: jax.Array, labels: jax.Array) -> jax.Array:
    return optax.softmax_cross_entropy(classify(classifier, features), labels).mean()


def step(
    recipe: Recipe, state: TrainState, key: jax.Array, data: Batch
) -> tuple[TrainState, jax.Array]:
    samples, labels = data

    def loss(classifier: Tree, features: jax.Array) -> tuple[jax.Array, jax.Array]:
        value = cross_entropy(classifier, features, labels)
        return value, value

    state, gradients, value = sgd.gradient(recipe, state, key, samples, loss)
    return sgd.descend(recipe, state, gradients), value


@quick_jit(static_argnames="recipe", donate_argnames="state")
def steps(
    recipe: Recipe, state: TrainState, key: jax.Array, data: Batch
) -> tuple[TrainState, jax.Array]:
    """One step for each entry along the data's first axis. Returns the mean loss."""
    samples, labels = data
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, state.step + jnp.arange(len(labels)))
    recipe, samples = sgd.augment_ahead(recipe, keys, samples)
    state, losses = jax.lax.scan(
        lambda state, inputs: step(recipe, state, *inputs), state, (keys, (samples, labels))
    )
    return state, losses.mean()
