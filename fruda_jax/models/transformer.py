"""The transformer block that DINOv2, SigLIP, Whisper's encoder and BERT share."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from fruda_jax.runtime.jit import EIGEN, quick_jit

Params = dict[str, Any]
Tensors = Mapping[str, np.ndarray]


class Group(NamedTuple):
    """Samples that are padded to one length."""

    values: Any  # (rows, length, ...)
    lengths: Any  # (rows,)


class Packing(NamedTuple):
    """Where a group's tokens are in a batch.

    A batch holds its groups' real tokens end to end, so that only attention pays for padding.
    """

    real: jax.Array  # (rows, tokens)
    places: jax.Array  # (rows, tokens): where each token is in the batch
    origins: jax.Array  # (capacity,): each packed token's index in the flattened group, or -1

    def pack(self, x: jax.Array, into: jax.Array) -> jax.Array:
        own = x.reshape(self.real.size, -1).at[self.origins.clip(0)].get(mode="promise_in_bounds")
        return jnp.where(self.origins[:, None] < 0, into, own)

    def unpack(self, x: jax.Array) -> jax.Array:
        return x.at[self.places].get(mode="promise_in_bounds")


class Block(NamedTuple):
    heads: int
    epsilon: float
    norm_first: bool = True
    has_tanh_gelu: bool = False  # whether the tanh approximation replaces the exact GELU


def hidden_states(
    block: Block, layers: Sequence[Params], groups: Sequence[Group], capacity: int
) -> tuple[list[jax.Array], list[Packing]]:
    """Returns the packed input and each layer's output, with each group's `Packing`.

    Each state is (capacity, width). The real tokens must fit in `capacity`.
    """
    first, packings = groups[0].values, []
    x = jax.device_put(np.zeros((capacity, first.shape[-1]), first.dtype), first.device)
    used = jax.device_put(np.int32(0), first.device)
    for group in groups:
        x, used, packing = _packed(group, x, used)
        packings.append(packing)
    states = [x]
    for params in layers:
        mixed, key, value = _project(block, params, states[-1])
        for packing in packings:
            attend = _attend_odd if packing.real.shape[1] % 2 else _attend_even
            mixed = attend(block, mixed, key, value, packing)
        states.append(_finish(block, params, states[-1], mixed))
    return states, packings


@jax.jit
def _packed(group: Group, into: jax.Array, used: jax.Array) -> tuple[jax.Array, jax.Array, Packing]:
    x, lengths = group
    real = within(lengths, x.shape[1])
    places = (used + jnp.cumsum(lengths) - lengths)[:, None] + jnp.arange(x.shape[1])
    slots = jnp.full(len(into), -1).at[jnp.where(real, places, len(into)).ravel()]
    origins = slots.set(jnp.arange(real.size), mode="drop")
    packing = Packing(real, jnp.where(real, places, 0), origins)
    return packing.pack(x, into), used + lengths.sum(), packing


# A block is three compiled programs. Each serves all the layers, and only the attention program
# depends on a sequence length.
@functools.partial(jax.jit, static_argnums=0)
def _project(block: Block, params: Params, x: jax.Array) -> list[jax.Array]:
    if block.norm_first:
        x = normalise(params["attention_norm"], x, block.epsilon)
    return [dense(params["query"], x), x @ params["key"]["kernel"], x @ params["value"]["kernel"]]


def _attend(
    block: Block, queries: jax.Array, keys: jax.Array, values: jax.Array, packing: Packing
) -> jax.Array:
    """Returns `queries`, with this group's rows replaced by their attention outputs."""
    query, key, value = (
        packing.unpack(x).reshape(*packing.real.shape, block.heads, -1).swapaxes(1, 2)
        for x in (queries, keys, values)
    )
    scores = (query * query.shape[-1] ** -0.5) @ key.swapaxes(2, 3)
    scores += jnp.where(packing.real, 0, -1e30)[:, None, None]
    weights = jnp.exp(scores - scores.max(axis=-1, keepdims=True))
    mixed = weights @ value / weights.sum(axis=-1, keepdims=True)
    return packing.pack(mixed.swapaxes(1, 2), queries)


# YNNPACK, XLA's usual library, is faster than Eigen for padded lengths, and slower for 257 tokens.
_attend_even = jax.jit(_attend, static_argnums=0)
_attend_odd = quick_jit(EIGEN, static_argnums=0)(_attend)


@functools.partial(jax.jit, static_argnums=0)
def _finish(block: Block, params: Params, x: jax.Array, mixed: jax.Array) -> jax.Array:
    def norm(name: str, x: jax.Array) -> jax.Array:
        return normalise(params[name], x, block.epsilon)

    x += dense(params["out"], mixed)
    if block.norm_first:
        return x + perceptron(block, params, norm("perceptron_norm", x))
    x = norm("attention_norm", x)
    return norm("perceptron_norm", x + perceptron(block, params, x))


def perceptron(block: Block, params: Params, x: jax.Array) -> jax.Array:
    activation = jax.nn.gelu if block.has_tanh_gelu else gelu
    return dense(params["down"], activation(dense(params["up"], x)))


def dense(params: Params, x: jax.Array) -> jax.Array:
    return jnp.asarray(x @ params["kernel"] + params["bias"])


def gelu(x: jax.Array) -> jax.Array:
    return 0.5 * x * (1 + jax.lax.erf(x * 0.5**0.5))


def within(lengths: jax.Array, tokens: int) -> jax.Array:
    """Returns a (batch, tokens) mask that is true where a token is not padding."""
    return jnp.arange(tokens) < lengths[:, None]


@jax.jit
def token_means(states: Sequence[jax.Array], packing: Packing) -> jax.Array:
    """Returns each packed state's mean over a sample's real tokens, all concatenated."""
    real = packing.real[..., None]
    sums = [jnp.where(real, packing.unpack(x), 0).sum(axis=1) for x in states]
    return jnp.hstack(sums) / jnp.maximum(real.sum(axis=1), 1)


@functools.partial(jax.jit, static_argnums=2)
def normalise(params: Params, x: jax.Array, epsilon: float) -> jax.Array:
    norm = nn.LayerNorm(epsilon, use_fast_variance=False)
    return jnp.asarray(norm.apply({"params": params}, x))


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
    """Reads one block's parameters, without the biases of the keys and the values.

    Softmax cancels the keys' bias, and the values' bias is folded into the output projection's.
    """
    params = {
        part: (norm_params if part.endswith("norm") else dense_params)(tensors, prefix + name)
        for part, name in names._asdict().items()
    }
    del params["key"]["bias"]
    out = params["out"]
    out["bias"] = out["bias"] + params["value"].pop("bias") @ out["kernel"]
    return params


def dense_params(tensors: Tensors, name: str) -> Params:
    """Reads a dense layer. A convolution's kernel becomes a matrix over (*window, channels)."""
    weight = tensors[f"{name}.weight"]
    kernel = np.moveaxis(weight, 1, -1).reshape(len(weight), -1).T
    bias = tensors.get(f"{name}.bias", np.zeros(len(weight), np.float32))
    return {"kernel": np.ascontiguousarray(kernel), "bias": bias}


def norm_params(tensors: Tensors, name: str) -> Params:
    return {"scale": tensors[f"{name}.weight"], "bias": tensors[f"{name}.bias"]}
