"""SigLIP (Zhai et al. 2023), which embeds images and their captions in one space."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fruda_jax.models import image_tokens, transformer
from fruda_jax.models.pretrained import Checkpoint
from fruda_jax.models.transformer import Block, Group, Names, Params, Tensors

NAMES = Names(
    query="self_attn.q_proj",
    key="self_attn.k_proj",
    value="self_attn.v_proj",
    out="self_attn.out_proj",
    up="mlp.fc1",
    down="mlp.fc2",
    attention_norm="layer_norm1",
    perceptron_norm="layer_norm2",
)


def load_for_images(
    checkpoint: Checkpoint, config: dict[str, Any], image_size: int
) -> tuple[Block, Params]:
    tensors = checkpoint.tensors(("vision_model.",))
    block, params = _tower(config, tensors, "post_layernorm")
    stem = transformer.dense_params(tensors, "embeddings.patch_embedding")
    positions, side = (
        tensors["embeddings.position_embedding.weight"],
        image_size // config["patch_size"],
    )
    stem["bias"] = stem["bias"] + image_tokens.resized_positions(positions, side)
    weights, biases = (
        np.split(tensors[f"head.attention.in_proj_{n}"], 3) for n in ("weight", "bias")
    )
    head = {
        "query": weights[0] @ tensors["head.probe"].ravel() + biases[0],
        "key": weights[1].T,  # softmax cancels its bias
        "value": {"kernel": weights[2].T, "bias": biases[2]},
        "out": transformer.dense_params(tensors, "head.attention.out_proj"),
        "norm": transformer.norm_params(tensors, "head.layernorm"),
        "up": transformer.dense_params(tensors, "head.mlp.fc1"),
        "down": transformer.dense_params(tensors, "head.mlp.fc2"),
    }
    return block, params | {"stem": stem, "head": head}


def load_for_texts(checkpoint: Checkpoint, config: dict[str, Any]) -> tuple[Block, Params]:
    tensors = checkpoint.tensors(("text_model.",))
    block, params = _tower(config, tensors, "final_layer_norm")
    stem = {name: tensors[f"embeddings.{name}_embedding.weight"] for name in ("token", "position")}
    return block, params | {"stem": stem, "head": transformer.dense_params(tensors, "head")}


def logit_scale(checkpoint: Checkpoint) -> float:
    """Returns the factor that turns the cosine between an image and a caption into log odds."""
    return float(np.exp(checkpoint.tensors(("logit_",))["scale"].item()))


def encode_images(block: Block, params: Params, pixels: jax.Array) -> jax.Array:
    """Embeds uint8 RGB images as (batch, width), pooled by attention from a learnt query."""
    tokens = _image_tokens(params["stem"], pixels)
    return _pooled(block, params["head"], _last_state(block, params, tokens))


def encode_texts(block: Block, params: Params, ids: jax.Array) -> jax.Array:
    """Embeds token ids (batch, positions) as (batch, width).

    The padding is attended to, as in SigLIP's training.
    """
    x = params["stem"]["token"][ids] + params["stem"]["position"]
    return transformer.dense(params["head"], _last_state(block, params, x)[:, -1])


def _tower(config: dict[str, Any], tensors: Tensors, last_norm: str) -> tuple[Block, Params]:
    layers = [
        transformer.block_params(tensors, f"encoder.layers.{index}.", NAMES)
        for index in range(config["num_hidden_layers"])
    ]
    block = Block(config["num_attention_heads"], config["layer_norm_eps"], has_tanh_gelu=True)
    return block, {"layers": layers, "norm": transformer.norm_params(tensors, last_norm)}


def _last_state(block: Block, params: Params, x: jax.Array) -> jax.Array:
    batch, tokens = x.shape[:2]
    group = Group(x, np.full(batch, tokens, np.int32))
    states = transformer.hidden_states(block, params["layers"], [group], batch * tokens)[0]
    return transformer.normalise(params["norm"], states[-1], block.epsilon).reshape(x.shape)


@jax.jit
def _image_tokens(stem: Params, pixels: jax.Array) -> jax.Array:
    return image_tokens.of_patches(stem, pixels / 127.5 - 1)


@functools.partial(jax.jit, static_argnums=0)
def _pooled(block: Block, head: Params, x: jax.Array) -> jax.Array:
    by_head = *x.shape[:2], block.heads, -1
    query = head["query"].reshape(block.heads, -1)
    scores = jnp.einsum("bthc,hc->bth", (x @ head["key"]).reshape(by_head), query)
    weights = jax.nn.softmax(scores * query.shape[1] ** -0.5, axis=1)
    values = transformer.dense(head["value"], x).reshape(by_head)
    mixed = jnp.einsum("bth,bthc->bhc", weights, values).reshape(len(x), -1)
    y = transformer.dense(head["out"], mixed)
    return y + transformer.perceptron(
        block, head, transformer.normalise(head["norm"], y, block.epsilon)
    )
