"""One gradient step on a model, whatever the loss: shared by the source and by every hop."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from fruda_jax.algorithms.fruda import lipschitz
from fruda_jax.algorithms.self_training.augmentation import Augmentation, augment
from fruda_jax.models.network import Model, Network, Tree, as_float
from fruda_jax.runtime.jit import quick_jit

# Adam's first steps have no estimate of the gradient's size, and would shake a trained encoder.
WARM_UP_STEPS = 50
Loss = Callable[[Tree, jax.Array], tuple[jax.Array, Any]]  # (classifier, features) -> (loss, aux)


class Recipe(NamedTuple):
    """All that a step's compilation depends on, apart from shapes."""

    network: Network
    shape: tuple[int, ...]  # of one sample
    rate: float
    parts: tuple[str, ...] = ("encoder",)  # those that train, of "encoder" and "classifier"
    optimiser: str = "adam"
    momentum: float = 0.9
    anneal_steps: int = 0  # 0 keeps the rate constant
    augmentation: Augmentation = Augmentation()
    lipschitz_limit: float = 0.0  # 0: no projection
    growth: float = 0.0  # under that limit, over the rate: see lipschitz.project_encoder
    average_decay: float = 0.0
    idle_steps: int = 0  # at first, with a rate of 0
    dropout: float = 0.0  # of the features


class TrainState(NamedTuple):
    model: Model
    average: Model  # a moving average of `model`: the teacher, and the result
    optimiser_state: optax.OptState
    vectors: list[jax.Array]  # of the power iterations
    step: jax.Array


def make_optimiser(name: str, rate: optax.ScalarOrSchedule, momentum: float) -> Any:
    return optax.sgd(rate) if name == "sgd" else optax.adam(rate, b1=momentum)


def rate_at(recipe: Recipe, step: Any) -> jax.Array:
    share = step >= recipe.idle_steps
    if recipe.anneal_steps:
        rising = (step + 1 - recipe.idle_steps) / WARM_UP_STEPS
        share = jnp.clip(jnp.minimum(rising, 2.02 - 2 * step / recipe.anneal_steps), 0, 1)
    return jnp.float32(recipe.rate) * share


def _optimiser(recipe: Recipe) -> optax.GradientTransformation:
    return make_optimiser(recipe.optimiser, partial(rate_at, recipe), recipe.momentum)


def _trainable(recipe: Recipe, model: Model) -> dict[str, Tree]:
    weights = {"encoder": model.encoder["params"], "classifier": model.classifier}
    return {part: weights[part] for part in recipe.parts}


def _with_trainable(model: Model, weights: dict[str, Tree]) -> Model:
    encoder = {**model.encoder, "params": weights.get("encoder", model.encoder["params"])}
    return Model(encoder, weights.get("classifier", model.classifier))


@quick_jit(static_argnames="recipe")
def init(recipe: Recipe, model: Model) -> TrainState:
    projecting = recipe.lipschitz_limit > 0
    vectors = lipschitz.start_vectors(recipe.network, model, recipe.shape) if projecting else []
    optimiser_state = _optimiser(recipe).init(_trainable(recipe, model))
    return TrainState(model, model, optimiser_state, vectors, jnp.int32(0))


def augment_ahead(recipe: Recipe, keys: jax.Array, batches: jax.Array) -> tuple[Recipe, jax.Array]:
    """The batches of many steps as each step would change them, and a recipe that leaves them be.

    One long loop is shared among the cores, where many short ones are not.
    """
    if not any(recipe.augmentation):
        return recipe, batches
    changed = jax.vmap(partial(_augmented, recipe))(keys, batches)
    return recipe._replace(augmentation=Augmentation()), changed


def _augmented(recipe: Recipe, key: jax.Array, samples: jax.Array) -> jax.Array:
    return augment(jax.random.split(key)[0], as_float(samples), recipe.augmentation)


def features_for_training(
    recipe: Recipe, encoder: Tree, key: jax.Array, samples: jax.Array
) -> tuple[jax.Array, Tree]:
    x, dropout_key = _augmented(recipe, key, samples), jax.random.split(key)[1]
    if "encoder" not in recipe.parts:
        return recipe.network.embed(encoder, x), encoder
    with lipschitz.gains_held_at(recipe.lipschitz_limit):
        return recipe.network.embed_training(encoder, dropout_key, x)


def gradient(
    recipe: Recipe, state: TrainState, key: jax.Array, samples: jax.Array, loss: Loss
) -> tuple[TrainState, Tree, Any]:
    """The state with fresh batch statistics, the loss's gradient, and the loss's aux."""

    def total(weights: dict[str, Tree]) -> tuple[jax.Array, tuple[Tree, Any]]:
        model = _with_trainable(state.model, weights)
        features, encoder = features_for_training(recipe, model.encoder, key, samples)
        if recipe.dropout:
            kept = jax.random.bernoulli(
                jax.random.fold_in(key, 2), 1 - recipe.dropout, features.shape
            )
            features = features * kept / (1 - recipe.dropout)
        value, aux = loss(model.classifier, features)
        return value, (encoder, aux)

    gradients, (encoder, aux) = jax.grad(total, has_aux=True)(_trainable(recipe, state.model))
    return state._replace(model=state.model._replace(encoder=encoder)), gradients, aux


def descend(recipe: Recipe, state: TrainState, gradients: Tree) -> TrainState:
    weights = _trainable(recipe, state.model)
    updates, optimiser_state = _optimiser(recipe).update(gradients, state.optimiser_state, weights)
    model = _with_trainable(state.model, optax.apply_updates(weights, updates))  # type: ignore[arg-type]
    growth = recipe.growth * rate_at(recipe, state.step)
    model, vectors = _project(recipe, model, state.vectors, growth)
    average = model
    if recipe.average_decay:
        pull = 1 - recipe.average_decay
        average = jax.tree.map(lambda old, new: old + pull * (new - old), state.average, model)
    return TrainState(model, average, optimiser_state, vectors, state.step + 1)


def _project(
    recipe: Recipe, model: Model, vectors: list[jax.Array], growth: jax.Array
) -> tuple[Model, list[jax.Array]]:
    if not recipe.lipschitz_limit:
        return model, vectors
    (encoder, classifier), (*inner, last), limit = model, vectors, recipe.lipschitz_limit
    if "encoder" in recipe.parts:
        layers = lipschitz.find_layers(recipe.network, encoder, recipe.shape)
        encoder, inner = lipschitz.project_encoder(layers, encoder, inner, limit, growth)
    if "classifier" in recipe.parts:
        classifier, last = lipschitz.project_classifier(classifier, last, limit)
    return Model(encoder, classifier), [*inner, last]
