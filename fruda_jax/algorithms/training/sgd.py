"""One gradient step on a model, whatever the loss: shared by the source and by every hop."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from fruda_jax.algorithms.fruda import lipschitz
from fruda_jax.algorithms.self_training.augmentation import Augmentation, augment
from fruda_jax.models import normalisation
from fruda_jax.models.network import Model, Network, Tree, as_float
from fruda_jax.runtime.jit import quick_jit

# Adam's first steps have no estimate of the gradient's size, and would shake a trained encoder.
WARM_UP_STEPS = 50
Loss = Callable[[Tree, jax.Array], tuple[jax.Array, Any]]  # (classifier, features) -> (loss, aux)
# (key, labels, classifier, features) -> loss
LossOfBatch = Callable[[jax.Array, jax.Array, Tree, jax.Array], jax.Array]
# "adam", "sgd", or a user's function of the rate's schedule.
Optimiser = str | Callable[[optax.Schedule], optax.GradientTransformation]


class Recipe(NamedTuple):
    """All that a step's compilation depends on, apart from shapes."""

    network: Network
    shape: tuple[int, ...]  # of one sample
    rate: float
    parts: tuple[str, ...] = ("encoder",)  # those that train, of "encoder" and "classifier"
    optimiser: Optimiser = "adam"
    momentum: float = 0.9
    anneal_steps: int = 0  # 0 keeps the rate constant
    augmentation: Augmentation = Augmentation()
    lipschitz_limit: float = 0.0  # 0: no projection
    # The layers' growth per step under that limit, as a multiple of the rate: see
    # lipschitz.project_encoder.
    growth: float = 0.0
    average_decay: float = 0.0
    idle_steps: int = 0  # the number of first steps that have a rate of 0
    dropout: float = 0.0  # the dropout rate of the features
    only_norms: bool = False  # whether the encoder's other layers stay as they are
    encoder_share: float = 1.0  # the encoder's share of the learning rate
    weight_decay: float = 0.0
    clip: float = 0.0  # the limit on the gradient's global norm; 0: none


class TrainState(NamedTuple):
    model: Model
    average: Model  # a moving average of `model`: the teacher, and the result
    optimiser_state: optax.OptState
    vectors: list[jax.Array]  # the power iterations' vectors, carried from step to step
    step: jax.Array


def make_optimiser(name: Optimiser, rate: optax.ScalarOrSchedule, momentum: float) -> Any:
    if callable(name):
        return name(rate if callable(rate) else optax.constant_schedule(float(rate)))
    return optax.sgd(rate, momentum or None) if name == "sgd" else optax.adam(rate, b1=momentum)


def rate_at(recipe: Recipe, step: Any) -> jax.Array:
    share = step >= recipe.idle_steps
    if recipe.anneal_steps:
        rising = (step + 1 - recipe.idle_steps) / WARM_UP_STEPS
        share = jnp.clip(jnp.minimum(rising, 2.02 - 2 * step / recipe.anneal_steps), 0, 1)
    return jnp.float32(recipe.rate) * share


def _optimiser(recipe: Recipe, model: Model) -> optax.GradientTransformation:
    optimiser = make_optimiser(recipe.optimiser, partial(rate_at, recipe), recipe.momentum)
    if not recipe.only_norms:
        return optimiser
    mask = {"encoder": normalisation.norm_weights(recipe.network, model.encoder, recipe.shape)}
    return optax.partition({True: optimiser, False: optax.set_to_zero()}, mask)


def trainable(recipe: Recipe, model: Model) -> dict[str, Tree]:
    weights = {"encoder": model.encoder["params"], "classifier": model.classifier}
    return {part: weights[part] for part in recipe.parts}


def _with_trainable(model: Model, weights: dict[str, Tree]) -> Model:
    encoder = {**model.encoder, "params": weights.get("encoder", model.encoder["params"])}
    return Model(encoder, weights.get("classifier", model.classifier))


@quick_jit(static_argnames="recipe")
def init(recipe: Recipe, model: Model) -> TrainState:
    projecting = recipe.lipschitz_limit > 0
    vectors = lipschitz.start_vectors(recipe.network, model, recipe.shape) if projecting else []
    optimiser_state = _optimiser(recipe, model).init(trainable(recipe, model))
    return TrainState(model, model, optimiser_state, vectors, jnp.int32(0))


def augment_ahead(recipe: Recipe, keys: jax.Array, batches: jax.Array) -> tuple[Recipe, jax.Array]:
    """Augments the batches of many steps at once, as each step would have done.

    Returns a recipe that augments no further, and the batches. One long loop is shared among the
    cores, whereas many short ones are not. A backbone's images are too large for that, and are left
    to each step.
    """
    if not any(recipe.augmentation) or recipe.network.backbone:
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

    gradients, (encoder, aux) = jax.grad(total, has_aux=True)(trainable(recipe, state.model))
    return state._replace(model=state.model._replace(encoder=encoder)), gradients, aux


def descend(recipe: Recipe, state: TrainState, gradients: Tree) -> TrainState:
    weights = trainable(recipe, state.model)
    optimiser = _optimiser(recipe, state.model)
    if recipe.clip:
        gradients = optax.clip_by_global_norm(recipe.clip).update(gradients, optax.EmptyState())[0]
    updates: Tree
    updates, optimiser_state = optimiser.update(gradients, state.optimiser_state, weights)
    if recipe.weight_decay:
        decay = recipe.weight_decay * rate_at(recipe, state.step)
        updates = jax.tree.map(lambda u, w: u - decay * w if w.ndim > 1 else u, updates, weights)
    if recipe.encoder_share != 1 and "encoder" in updates:
        updates["encoder"] = optax.tree.scale(recipe.encoder_share, updates["encoder"])
    model = _with_trainable(state.model, optax.apply_updates(weights, updates))  # type: ignore[arg-type]
    growth = recipe.growth * rate_at(recipe, state.step)
    model, vectors = _project(recipe, model, state.vectors, growth)
    average = model
    if recipe.average_decay:
        pull = 1 - recipe.average_decay
        average = jax.tree.map(lambda old, new: old + pull * (new - old), state.average, model)
    return TrainState(model, average, optimiser_state, vectors, state.step + 1)


def step(
    recipe: Recipe, loss: LossOfBatch, state: TrainState, key: jax.Array, data: Tree
) -> tuple[TrainState, jax.Array]:
    """Takes one step on a batch of samples and their labels or pseudo-labels. Returns the loss."""
    samples, labels = data

    def twice(classifier: Tree, features: jax.Array) -> tuple[jax.Array, jax.Array]:
        value = loss(key, labels, classifier, features)
        return value, value

    state, gradients, value = gradient(recipe, state, key, samples, twice)
    return descend(recipe, state, gradients), value


def steps(
    recipe: Recipe, loss: LossOfBatch, state: TrainState, key: jax.Array, data: Tree
) -> tuple[TrainState, jax.Array]:
    """One step for each entry along the data's first axis. Returns the mean loss."""
    samples, labels = data
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, state.step + jnp.arange(len(labels)))
    recipe, samples = augment_ahead(recipe, keys, samples)
    state, losses = jax.lax.scan(
        lambda state, inputs: step(recipe, loss, state, *inputs), state, (keys, (samples, labels))
    )
    return state, losses.mean()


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
