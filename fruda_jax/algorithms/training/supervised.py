"""Training on labels or pseudo-labels, by cross-entropy."""

import jax
import optax

from fruda_jax.algorithms.training import sgd
from fruda_jax.algorithms.training.sgd import Recipe, TrainState
from fruda_jax.models.network import Tree, classify
from fruda_jax.runtime.jit import quick_jit

Batch = tuple[jax.Array, jax.Array]  # samples, and soft labels (batch, classes)


def cross_entropy(classifier: Tree, features: jax.Array, labels: jax.Array) -> jax.Array:
    return optax.softmax_cross_entropy(classify(classifier, features), labels).mean()


def loss(key: jax.Array, labels: jax.Array, classifier: Tree, features: jax.Array) -> jax.Array:
    return cross_entropy(classifier, features, labels)


@quick_jit(static_argnames="recipe", donate_argnames="state")
def steps(
    recipe: Recipe, state: TrainState, key: jax.Array, data: Batch
) -> tuple[TrainState, jax.Array]:
    """One step for each entry along the data's first axis. Returns the mean loss."""
    return sgd.steps(recipe, loss, state, key, data)
