"""Spectral norms of a network's real operators, and Gouk's projection onto small ones."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from flax.traverse_util import flatten_dict, unflatten_dict

from fruda_jax.models.conv import Conv, patch_conv
from fruda_jax.models.network import Model, Network, Tree

MEASURING_ITERATIONS = 100


class Layer(NamedTuple):
    module: nn.Module  # unbound: only its type and settings are read
    path: tuple[str, ...]
    input_shape: tuple[int, ...]  # of one sample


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
    layers = []

    def note(call: Callable[..., Any], args: Any, kwargs: Any, context: Any) -> Any:
        module = context.module
        linear = isinstance(module, nn.Dense | nn.Conv | nn.BatchNorm | Conv)
        if linear and context.method_name == "__call__":
            layers.append(Layer(module.clone(parent=None), module.path, args[0].shape[1:]))
        return call(*args, **kwargs)

    with nn.intercept_methods(note):
        jax.eval_shape(partial(network.embed, variables), jnp.zeros((1, *shape)))
    return layers


def start_vectors(network: Network, model: Model, shape: tuple[int, ...]) -> list[jax.Array]:
    """One for each of the encoder's layers, then one for the classifier."""
    shapes = [layer.input_shape for layer in find_layers(network, model.encoder, shape)]
    shapes.append(model.classifier["kernel"].shape[:1])
    return [jax.random.normal(jax.random.key(0), (1, *shape)) for shape in shapes]


def layer_norm(
    layer: Layer, variables: Tree, vector: jax.Array, iterations: int
) -> tuple[jax.Array, jax.Array]:
    """Pooling over disjoint windows and ReLU stretch nothing, so they are left out."""
    module, weights = layer.module, flatten_dict(variables)
    if isinstance(module, nn.BatchNorm):
        gain = jnp.abs(weights.get(("params", *layer.path, "scale"), 1.0))
        variance = weights["batch_stats", *layer.path, "var"]
        return jnp.max(gain / jnp.sqrt(variance + module.epsilon)), vector
    kernel = weights["params", *layer.path, "kernel"]

    def operator(x: jax.Array) -> jax.Array:
        if isinstance(module, Conv):
            return patch_conv(x, kernel, jnp.zeros(1), module.strides, module.padding, (1, 1))
        unbiased = module.clone(parent=None, use_bias=False)
        return jnp.asarray(unbiased.apply({"params": {"kernel": kernel}}, x))

    return power_iteration(operator, vector, iterations)


def project_encoder(
    layers: list[Layer], variables: Tree, vectors: list[jax.Array], limit: float
) -> tuple[Tree, list[jax.Array]]:
    """W <- W / max(1, |W| / limit), layer by layer.

    The vectors carry over from step to step, so one iteration a step keeps up with the weights.
    """
    weights, vectors = flatten_dict(variables), list(vectors)
    for index, layer in enumerate(layers):
        norm, vectors[index] = layer_norm(layer, variables, vectors[index], 1)
        name = "scale" if isinstance(layer.module, nn.BatchNorm) else "kernel"
        if (path := ("params", *layer.path, name)) in weights:
            weights[path] /= jnp.maximum(1, norm / limit)
    return unflatten_dict(weights), vectors


def project_classifier(classifier: Tree, vector: jax.Array, limit: float) -> tuple[Tree, jax.Array]:
    norm, vector = power_iteration(lambda x: x @ classifier["kernel"], vector, 1)
    return {**classifier, "kernel": classifier["kernel"] / jnp.maximum(1, norm / limit)}, vector


@partial(jax.jit, static_argnames=("network", "shape", "whole"))
def constant(network: Network, model: Model, shape: tuple[int, ...], whole: bool) -> jax.Array:
    """The classifier's spectral norm, times those of the encoder's layers if `whole`."""
    *vectors, last = start_vectors(network, model, shape)
    kernel = model.classifier["kernel"]
    product = power_iteration(lambda x: x @ kernel, last, MEASURING_ITERATIONS)[0]
    if whole:
        for layer, vector in zip(find_layers(network, model.encoder, shape), vectors, strict=True):
            product *= layer_norm(layer, model.encoder, vector, MEASURING_ITERATIONS)[0]
    return product
