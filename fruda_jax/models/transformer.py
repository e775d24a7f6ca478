"""The transformer block that DINOv2, Whisper's encoder and BERT share."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

Params = dict[str, Any]
Tensors = Mapping[str, np.ndarray]


class Packing(NamedTuple):
    """A padded batch's real tokens laid end to end, so that only attention pays for padding."""

    real: jax.Array  # (batch, tokens)
    places: jax.Array  # (batch, tokens): where each token is in the packed order
    origins: jax.Array  # (capacity,): where each packed token is in the flattened batch

    def pack(self, x: jax.Array) -> jax.Array:
        return x.reshape(self.real.size, -1).at[self.origins].get(mode="promise_in_bounds")

    def unpack(self, x: jax.Array) -> jax.Array:
        return x.at[self.places].get(mode="promise_in_bounds")


class Block(nn.Module):
    """Packed tokens (capacity, width) -> the same."""

    heads: int
    hidden: int
    epsilon: float
    norm_first: bool = True

    @nn.compact
    def __call__(self, x: jax.Array, packing: Packing) -> jax.Array:
        width = x.shape[1]

        def attention(x: jax.Array) -> jax.Array:
            query, key, value = (
                packing.unpack(nn.Dense(width, name=name)(x)) for name in ("query", "key", "value")
            )
            mixed = _attend(query, key, value, packing.real, self.heads)
            return nn.Dense(width, name="out")(packing.pack(mixed))

        def perceptron(x: jax.Array) -> jax.Array:
            return nn.Dense(width, name="down")(gelu(nn.Dense(self.hidden, name="up")(x)))

        for name, layer in (("attention_norm", attention), ("perceptron_norm", perceptron)):
            norm = nn.LayerNorm(self.epsilon, use_fast_variance=False, name=name)
            x = x + layer(norm(x)) if self.norm_first else norm(x + layer(x))
        return x


def _attend(
    query: jax.Array, key: jax.Array, value: jax.Array, real: jax.Array, heads: int
) -> jax.Array:
    query, key, value = (
        x.reshape(*real.shape, heads, -1).swapaxes(1, 2) for x in (query, key, value)
    )
    scores = (query * query.shape[-1] ** -0.5) @ key.swapaxes(2, 3)
    scores += jnp.where(real, 0, -1e30)[:, None, None]
    weights = jnp.exp(scores - scores.max(axis=-1, keepdims=True))
    return (weights @ value / weights.sum(axis=-1, keepdims=True)).swapaxes(1, 2)


def gelu(x: jax.Array) -> jax.Array:
    return 0.5 * x * (1 + jax.lax.erf(x * 0.5**0.5))


def within(lengths: jax.Array, tokens: int) -> jax.Array:
    """(batch, tokens): true where a token is not padding."""
    return jnp.arange(tokens) < lengths[:, None]


@jax.jit
def token_means(states: Sequence[jax.Array], packing: Packing) -> jax.Array:
    """Each packed state's mean over a sample's own tokens, end to end."""
    real = packing.real[..., None]
    sums = [jnp.where(real, packing.unpack(x), 0).sum(axis=1) for x in states]
    return jnp.hstack(sums) / jnp.maximum(real.sum(axis=1), 1)


@functools.partial(jax.jit, static_argnums=2)
def normalise(params: Params, x: jax.Array, epsilon: float) -> jax.Array:
    norm = nn.LayerNorm(epsilon, use_fast_variance=False)
    return jnp.asarray(norm.apply({"params": params}, x))


def packed(x: jax.Array, lengths: jax.Array, capacity: int) -> tuple[jax.Array, Packing]:
    """(batch, tokens, width) -> (capacity, width). The lengths must not add up to more."""
    real = within(lengths, x.shape[1])
    places = (jnp.cumsum(lengths) - lengths)[:, None] + jnp.arange(x.shape[1])
    slots = jnp.zeros(capacity, int).at[jnp.where(real, places, capacity).ravel()]
    origins = slots.set(jnp.arange(real.size), mode="drop")
    packing = Packing(real, jnp.where(real, places, 0), origins)
    return packing.pack(x), packing


def hidden_states(
    block: Block, layers: Sequence[Params], x: jax.Array, packing: Packing
) -> list[jax.Array]:
    """The input and each layer's output. One compiled program serves all the layers."""
    states = [x]
    for params in layers:
        states.append(_apply(block, params, states[-1], packing))
    return states


@functools.partial(jax.jit, static_argnums=0)
def _apply(block: Block, params: Params, x: jax.Array, packing: Packing) -> jax.Array:
    return jnp.asarray(block.apply({"params": params}, x, packing))


class Names(NamedTuple):
    """What a checkpoint calls each part of a block."""

    query: str
    key: str
    value: str
    out: str
    up: str
    down: str
    attention_norm: str
    perceptron_norm: str


def block_params(tensors: Tensors, prefix: str, names: Names) -> Params:
    return {
        part: (norm_params if part.endswith("norm") else dense_params)(tensors, prefix + name)
        for part, name in names._asdict().items()
    }


def dense_params(tensors: Tensors, name: str) -> Params:
    """A convolution's kernel comes as a matrix over (*window, channels)."""
    weight = tensors[f"{name}.weight"]
    kernel = np.moveaxis(weight, 1, -1).reshape(len(weight), -1).T
    bias = tensors.get(f"{name}.bias", np.zeros(len(weight), np.float32))
    return {"kernel": np.ascontiguousarray(kernel), "bias": bias}


def norm_params(tensors: Tensors, name: str) -> Params:
    return {"scale": tensors[f"{name}.weight"], "bias": tensors[f"{name}.bias"]}
