"""Spectral norms of a network's real operators, and a projection that keeps them small."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict

from fruda_jax.models.conv import Conv, patch_conv
from fruda_jax.models.network import Layer, Model, Network, Tree
from fruda_jax.runtime.jit import brief_jit

# Power iteration approaches a norm from below, and the bound needs it nearly converged.
MEASURING_ITERATIONS = 100
# Gains in training are estimates, so one that is nearly at its limit counts as at it.
NEAR_LIMIT = 0.97
Weights = dict[tuple[str, ...], jax.Array]  # Flax variables, flattened


def power_iteration(
    operator: Callable[[jax.Array], jax.Array], vector: jax.Array, iterations: int
) -> tuple[jax.Array, jax.Array]:
    """A linear operator's largest singular value, and the vector to start from next time."""
    transpose = jax.vjp(operator, vector)[1]

    def refine(_: jax.Array, v: jax.Array) -> jax.Array:
        stretched = transpose(operator(v))[0]
        length = jnp.linalg.norm(stretched)
        return jnp.where(length > 0, stretched / length, v)

    vector = jax.lax.fori_loop(0, iterations, refine, vector)
    return jnp.linalg.norm(operator(vector)), vector


def find_layers(network: Network, variables: Tree, shape: tuple[int, ...]) -> list[Layer]:
    """The encoder's dense, convolution and batch-norm layers, in the order they are called."""
    return network.layers(variables, shape, (nn.Dense, nn.Conv, nn.BatchNorm, Conv))


def start_vectors(network: Network, model: Model, shape: tuple[int, ...]) -> list[jax.Array]:
    """Returns power iteration's start vectors: one per encoder layer, then the classifier's."""
    shapes = [layer.input_shape for layer in find_layers(network, model.encoder, shape)]
    shapes.append(model.classifier["kernel"].shape[:1])
    return [jax.random.normal(jax.random.key(0), (1, *shape)) for shape in shapes]


def _gains(layer: Layer, weights: Weights) -> jax.Array:
    """Returns the factor by which batch normalisation stretches each channel."""
    scale = weights.get(("params", *layer.path, "scale"), 1.0)
    variance = weights["batch_stats", *layer.path, "var"]
    return jnp.abs(scale) / jnp.sqrt(variance + layer.module.epsilon)


def _linear_part(module: nn.Module, kernel: jax.Array, x: jax.Array) -> jax.Array:
    if isinstance(module, Conv):
        return patch_conv(x, kernel, jnp.zeros(1), module.strides, module.padding, (1, 1))
    unbiased = module.clone(parent=None, use_bias=False)
    return jnp.asarray(unbiased.apply({"params": {"kernel": kernel}}, x))


def _product(kernel: jax.Array, x: jax.Array) -> jax.Array:
    return x @ kernel


def layer_norm(layer: Layer, variables: Tree, vector: jax.Array) -> jax.Array:
    """Returns a layer's spectral norm.

    Pooling over disjoint windows and ReLU stretch nothing, so they are left out.
    """
    weights = flatten_dict(variables)
    if isinstance(layer.module, nn.BatchNorm):
        return _gains(layer, weights).max()
    operator = partial(_linear_part, layer.module, weights["params", *layer.path, "kernel"])
    return power_iteration(operator, vector, MEASURING_ITERATIONS)[0]


def _trimmed(
    apply: Callable[[jax.Array, jax.Array], jax.Array],
    kernel: jax.Array,
    vector: jax.Array,
    limit: float,
) -> tuple[jax.Array, jax.Array]:
    """The nearest kernel that stretches the leading direction no more than `limit`.

    The vector carries over from step to step, so one iteration a step keeps up with the weights.
    """
    vector = power_iteration(partial(apply, kernel), vector, 1)[1]
    norm, slope = jax.value_and_grad(lambda k: jnp.linalg.norm(apply(k, vector)))(kernel)
    excess = (norm - limit) * slope / jnp.square(slope).sum()
    return jnp.where(norm > limit, kernel - excess, kernel), vector


def project_encoder(
    layers: list[Layer], variables: Tree, vectors: list[jax.Array], limit: float, growth: jax.Array
) -> tuple[Tree, list[jax.Array]]:
    """Projects each of the encoder's layers so that its spectral norm stays within `limit`.

    Only the direction or channel that passes the limit is cut back.

    Batch normalisation undoes the scale of every layer before it, so no gradient restores what a
    cut takes there, and the features would fade from hop to hop. Those layers therefore grow a
    little at each step, by the share `growth`. That also keeps them at the limit.
    """
    weights, vectors = flatten_dict(variables), list(vectors)
    are_norms = [isinstance(layer.module, nn.BatchNorm) for layer in layers]
    for index, layer in enumerate(layers):
        kernel, scale, bias = (("params", *layer.path, n) for n in ("kernel", "scale", "bias"))
        factor = 1 + growth * any(are_norms[index + 1 :])
        if not are_norms[index]:
            apply, grown = partial(_linear_part, layer.module), factor * weights[kernel]
            weights[kernel], vectors[index] = _trimmed(apply, grown, vectors[index], limit)
        elif scale in weights:
            factors = jnp.minimum(factor, limit / _gains(layer, weights))
            weights |= {path: factors * weights[path] for path in (scale, bias) if path in weights}
    return unflatten_dict(weights), vectors


def gains_held_at(limit: float) -> AbstractContextManager[None]:
    """Returns a context in which gradients treat a batch-norm gain at the limit as fixed.

    Such a channel's output can grow only if its input does, which batch normalisation hides.
    """

    def held(call: Callable[..., Any], args: Any, kwargs: Any, context: Any) -> Any:
        y, norm = call(*args, **kwargs), context.module
        if not (limit and isinstance(norm, nn.BatchNorm) and context.method_name == "__call__"):
            return y
        others = tuple(axis for axis in range(y.ndim) if axis != norm.axis % y.ndim)
        variance: jax.Array = norm.get_variable("batch_stats", "var")
        gains = jnp.abs(norm.get_variable("params", "scale", 1.0)) / jnp.sqrt(
            variance + norm.epsilon
        )
        spread = jnp.sqrt(args[0].var(others, keepdims=True) + norm.epsilon)
        is_held = jnp.expand_dims(gains > NEAR_LIMIT * limit, others)
        # The stretch is 0, but its gradient is not.
        stretch = is_held * (spread / jax.lax.stop_gradient(spread) - 1)
        return y + stretch * jax.lax.stop_gradient(y - y.mean(others, keepdims=True))

    return nn.intercept_methods(held)


def project_classifier(classifier: Tree, vector: jax.Array, limit: float) -> tuple[Tree, jax.Array]:
    kernel, vector = _trimmed(_product, classifier["kernel"], vector, limit)
    return {**classifier, "kernel": kernel}, vector


def constant(network: Network, model: Model, shape: tuple[int, ...], whole: bool) -> float:
    """The classifier's Lipschitz bound, times the norms of the encoder's layers if `whole`."""
    head = float(_of_matrix(model.classifier["kernel"]))
    if hidden := model.classifier.get("hidden"):  # it lies beside the linear part, so they add up
        head += float(_of_matrix(hidden["kernel"]) * _of_matrix(hidden["out"]))
    return head * float(_of_encoder(network, model, shape)) if whole else head


@brief_jit
def _of_matrix(kernel: jax.Array) -> jax.Array:
    # NumPy draws the start, as JAX's generator would take longer to compile than all the rest.
    start = np.random.RandomState(0).standard_normal((1, len(kernel))).astype(np.float32)
    size = jnp.abs(kernel).max() + 1e-30  # the iteration takes the fourth power of the entries
    operator = partial(_product, kernel / size)
    return size * power_iteration(operator, jnp.asarray(start), MEASURING_ITERATIONS)[0]


@partial(jax.jit, static_argnames=("network", "shape"))
def _of_encoder(network: Network, model: Model, shape: tuple[int, ...]) -> jax.Array:
    vectors, product = start_vectors(network, model, shape)[:-1], jnp.float32(1)
    for layer, vector in zip(find_layers(network, model.encoder, shape), vectors, strict=True):
        product *= layer_norm(layer, model.encoder, vector)
    return product
