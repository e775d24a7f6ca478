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


class Block(nn.Module):
    """(batch, tokens, width) -> the same. Tokens beyond a sample's length are not attended to."""

    heads: int
    hidden: int
    epsilon: float
    norm_first: bool = True

    @nn.compact
    def __call__(self, x: jax.Array, lengths: jax.Array | None = None) -> jax.Array:
        batch, tokens, width = x.shape

        def attention(x: jax.Array) -> jax.Array:
            query, key, value = (
                nn.Dense(width, name=name)(x).reshape(batch, tokens, self.heads, -1)
                for name in ("query", "key", "value")
            )
            return nn.Dense(width, name="out")(_attend(query, key, value, lengths).reshape(x.shape))

        def perceptron(x: jax.Array) -> jax.Array:
            return nn.Dense(width, name="down")(gelu(nn.Dense(self.hidden, name="up")(x)))

        x = x.reshape(-1, width)
        for name, layer in (("attention_norm", attention), ("perceptron_norm", perceptron)):
            norm = nn.LayerNorm(self.epsilon, use_fast_variance=False, name=name)
            x = x + layer(norm(x)) if self.norm_first else norm(x + layer(x))
        return x.reshape(batch, tokens, width)


def _attend(
    query: jax.Array, key: jax.Array, value: jax.Array, lengths: jax.Array | None
) -> jax.Array:
    query, key, value = (x.transpose(0, 2, 1, 3) for x in (query, key, value))
    scores = (query * query.shape[-1] ** -0.5) @ key.swapaxes(2, 3)
    if lengths is not None:
        scores += jnp.where(within(lengths, scores.shape[-1]), 0, -1e30)[:, None, None]
    weights = jnp.exp(scores - scores.max(axis=-1, keepdims=True))
    return (weights @ value / weights.sum(axis=-1, keepdims=True)).transpose(0, 2, 1, 3)


def gelu(x: jax.Array) -> jax.Array:
    return 0.5 * x * (1 + jax.lax.erf(x * 0.5**0.5))


def within(lengths: jax.Array, tokens: int) -> jax.Array:
    """(batch, tokens): true where a token is not padding."""
    return jnp.arange(tokens) < lengths[:, None]


@jax.jit
def token_means(states: Sequence[jax.Array], lengths: jax.Array) -> jax.Array:
    """Each state's mean over a sample's own tokens, end to end."""
    real = within(lengths, states[0].shape[1])[..., None]
    return jnp.hstack([jnp.where(real, x, 0).sum(axis=1) for x in states]) / lengths[:, None]


@functools.partial(jax.jit, static_argnums=2)
def normalise(params: Params, x: jax.Array, epsilon: float) -> jax.Array:
    norm = nn.LayerNorm(epsilon, use_fast_variance=False)
    return jnp.asarray(norm.apply({"params": params}, x))


def hidden_states(
    block: Block, layers: Sequence[Params], x: jax.Array, lengths: jax.Array | None = None
) -> list[jax.Array]:
    """The input and each layer's output. One compiled program serves all the layers."""
    states = [x]
    for params in layers:
        states.append(_apply(block, params, states[-1], lengths))
    return states


@functools.partial(jax.jit, static_argnums=0)
def _apply(block: Block, params: Params, x: jax.Array, lengths: jax.Array | None) -> jax.Array:
    return jnp.asarray(block.apply({"params": params}, x, lengths))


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
