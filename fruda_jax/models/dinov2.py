"""DINOv2 (Oquab et al. 2023), from the weights that `transformers` saves."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from fruda_jax.models import transformer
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
    """For training the layer scales stay apart, or Adam's steps would not shrink with them."""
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
    stem["bias"] = stem["bias"] + _resized(positions[1:], image_size // config["patch_size"])
    stem["class_token"] = tensors["embeddings.cls_token"][0] + positions[:1]
    block = Block(config["num_attention_heads"], config["layer_norm_eps"])
    norm = transformer.norm_params(tensors, "layernorm")
    return block, {"stem": stem, "layers": layers, "norm": norm}


def encode(block: Block, params: Params, pixels: jax.Array) -> list[jax.Array]:
    """uint8 RGB -> the hidden states (batch * tokens, width). An image's class token is first."""
    tokens = _tokens(params["stem"], pixels)
    capacity = math.prod(tokens.values.shape[:2])
    return transformer.hidden_states(block, params["layers"], [tokens], capacity)[0]


def embedded(stem: Params, images: jax.Array) -> jax.Array:
    """RGB from 0 to 1 -> (batch, tokens, width). The class token is first."""
    patch, side = math.isqrt(len(stem["kernel"]) // 3), math.isqrt(len(stem["bias"]))
    x = standardised(images[:, : side * patch, : side * patch])
    x = x.reshape(-1, side, patch, side, patch, 3).swapaxes(2, 3).reshape(-1, side**2, 3 * patch**2)
    x = transformer.dense(stem, x)
    return jnp.concatenate([0 * x[:, :1] + stem["class_token"], x], axis=1)


def pooled(what: str, tokens: jax.Array) -> jax.Array:
    return tokens[:, 0] if what == "class" else tokens[:, 1:].mean(axis=1)


@jax.jit
def _tokens(stem: Params, pixels: jax.Array) -> Group:
    x = embedded(stem, pixels / 255)
    return Group(x, jnp.full(len(x), x.shape[1]))


def _resized(positions: np.ndarray, side: int) -> np.ndarray:
    """PyTorch's bicubic interpolation, whose kernel and borders are not those of `jax.image`."""
    trained = math.isqrt(len(positions))
    centres = (np.arange(side)[:, None] + 0.5) * trained / side - 0.5
    taps = np.floor(centres).astype(int) + np.arange(-1, 3)
    gap = np.abs(taps - centres)
    cubic = np.where(gap <= 1, (1.25 * gap - 2.25) * gap**2 + 1, -0.75 * (gap - 1) * (gap - 2) ** 2)
    weights = np.zeros((side, trained), np.float32)
    np.add.at(weights, (np.arange(side)[:, None], taps.clip(0, trained - 1)), cubic)
    rows = (weights @ positions.reshape(trained, -1)).reshape(side, trained, -1)
    return (weights @ rows).reshape(side**2, -1)
