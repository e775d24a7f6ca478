"""DINOv2 (Oquab et al. 2023), from the weights that `transformers` saves."""

import math

import jax
import jax.numpy as jnp

from fruda_jax.models import image_tokens, transformer
from fruda_jax.models.pretrained import Checkpoint
from fruda_jax.models.resnet import standardised
from fruda_jax.models.transformer import Block, Group, Names, Params

NAMES = Names(
    query="attention.attention.query",
    key="attention.attention.key",
    value="attention.attention.value",
    out="attention.output.dense",
    up="mlp.fc1",
    down="mlp.fc2",
    attention_norm="norm1",
    perceptron_norm="norm2",
)


def load(checkpoint: Checkpoint, image_size: int, folds_gains: bool = True) -> tuple[Block, Params]:
    """Loads DINOv2's settings and parameters, for images of this size.

    `folds_gains` folds the layer scales into the dense layers. For training they stay apart, or
    Adam's steps would not shrink with them.
    """
    config, tensors = checkpoint.config(), checkpoint.tensors(("dinov2.", ""))
    layers = []
    for index in range(config["num_hidden_layers"]):
        prefix = f"encoder.layer.{index}."
        layer = transformer.block_params(tensors, prefix, NAMES)
        for part, scale in (("out", "layer_scale1"), ("down", "layer_scale2")):
            gain = tensors[f"{prefix}{scale}.lambda1"]
            if folds_gains:
                layer[part] = {name: values * gain for name, values in layer[part].items()}
            else:
                layer[f"{part}_gain"] = gain
        layers.append(layer)
    positions = tensors["embeddings.position_embeddings"][0]
    stem = transformer.dense_params(tensors, "embeddings.patch_embeddings.projection")
    side = image_size // config["patch_size"]
    stem["bias"] = stem["bias"] + image_tokens.resized_positions(positions[1:], side)
    stem["class_token"] = tensors["embeddings.cls_token"][0] + positions[:1]
    block = Block(config["num_attention_heads"], config["layer_norm_eps"])
    norm = transformer.norm_params(tensors, "layernorm")
    return block, {"stem": stem, "layers": layers, "norm": norm}


def encode(block: Block, params: Params, pixels: jax.Array) -> list[jax.Array]:
    """Returns the hidden states (batch * tokens, width) of uint8 RGB images, class token first."""
    tokens = _tokens(params["stem"], pixels)
    capacity = math.prod(tokens.values.shape[:2])
    return transformer.hidden_states(block, params["layers"], [tokens], capacity)[0]


def embedded(stem: Params, images: jax.Array) -> jax.Array:
    """Embeds RGB images from 0 to 1 as (batch, tokens, width). The class token is first."""
    x = image_tokens.of_patches(stem, standardised(images))
    return jnp.concatenate([0 * x[:, :1] + stem["class_token"], x], axis=1)


def pooled(what: str, tokens: jax.Array) -> jax.Array:
    return tokens[:, 0] if what == "class" else tokens[:, 1:].mean(axis=1)


@jax.jit
def _tokens(stem: Params, pixels: jax.Array) -> Group:
    x = embedded(stem, pixels / 255)
    return Group(x, jnp.full(len(x), x.shape[1]))
