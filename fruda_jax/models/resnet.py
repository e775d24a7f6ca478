"""ResNets (v1.5). A frozen one has its batch normalisation folded into its convolutions."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp

from fruda_jax.models.architectures import RESNET_50, ResNetShape
from fruda_jax.models.resnet_weights import EPSILON, load_params

IMAGENET_MEAN = (0.485, 0.456, 0.406)
IMAGENET_STD = (0.229, 0.224, 0.225)
# (x, name, outputs, side, stride) -> a convolution's output, in the module that calls it
Layer = Callable[[jax.Array, str, int, int, int], jax.Array]


def folded(x: jax.Array, name: str, outputs: int, side: int, stride: int, **options: Any) -> Any:
    return nn.Conv(outputs, (side, side), stride, padding=side // 2, name=name, **options)(x)


def normalised(
    x: jax.Array, name: str, outputs: int, side: int, stride: int, *, train: bool
) -> jax.Array:
    """In the precision of x. The weights and the statistics stay float32."""
    options = {"use_bias": False, "kernel_init": nn.initializers.zeros, "dtype": x.dtype}
    if train:
        options["conv_general_dilated"] = _convolution_in_a_loop()
    norm = nn.BatchNorm(
        not train, momentum=0.9, epsilon=EPSILON, dtype=x.dtype, name=f"{name}_norm"
    )
    return norm(folded(x, name, outputs, side, stride, **options))


class Block(nn.Module):
    shape: ResNetShape
    width: int
    stride: int
    layer: Layer

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        y = x
        for index, (name, outputs, side) in enumerate(self.shape.layers(self.width)):
            stride = self.stride if name == "spatial" else 1
            y = self.layer(nn.relu(y) if index else y, name, outputs, side, stride)
        if x.shape[-1] != outputs:
            x = self.layer(x, "shortcut", outputs, 1, self.stride)
        return nn.relu(x + y)


def standardised(images: jax.Array) -> jax.Array:
    """RGB from 0 to 1, as networks that were pretrained on ImageNet take it."""
    return (images - jnp.array(IMAGENET_MEAN)) / jnp.array(IMAGENET_STD)


def feature_map(
    x: jax.Array, shape: ResNetShape, blocks: Sequence[tuple[int, int]], layer: Layer
) -> jax.Array:
    """The stem and these blocks, within a compact module."""
    x = nn.relu(layer(x, "stem", 64, 7, 2))
    x = nn.max_pool(x, (3, 3), (2, 2), padding=((1, 1), (1, 1)))
    for stage, index in blocks:
        stride = 2 if stage and not index else 1
        x = Block(shape, 64 << stage, stride, layer, name=f"block_{stage}_{index}")(x)
    return x


class Trunk(nn.Module):
    """A frozen ResNet-50 up to its last block: uint8 RGB (B, 224, 224, 3) -> (B, 7, 7, 2048)."""

    @nn.compact
    def __call__(self, pixels: jax.Array) -> jax.Array:
        return feature_map(standardised(pixels / 255), RESNET_50, RESNET_50.blocks()[:-1], folded)


class LastBlock(nn.Module):
    """Its last bottleneck and average pooling: (B, 7, 7, 2048) -> (B, 2048)."""

    @nn.compact
    def __call__(self, feature_map: jax.Array) -> jax.Array:
        layer = partial(folded, conv_general_dilated=_convolution_in_a_loop())
        block = Block(RESNET_50, 512, 1, layer, name="block")
        return block(feature_map.astype(jnp.float32)).mean(axis=(1, 2))


def pretrained_params(backbone: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """The "params" of Trunk and of LastBlock, from a Hugging Face name or a local folder."""
    trunk = load_params(backbone)
    return trunk, {"block": trunk.pop("block_3_2")}


def last_block_params(backbone: str) -> dict[str, Any]:
    return pretrained_params(backbone)[1]


def _convolution_in_a_loop() -> Callable[..., jax.Array] | None:
    """None is lax.conv, which on CPUs is many times slower inside lax.scan than a product."""
    return _convolve_by_patches if jax.default_backend() == "cpu" else None


def _convolve_by_patches(
    x: jax.Array, kernel: jax.Array, strides: Sequence[int], *_: Any, **__: Any
) -> jax.Array:
    """With the padding that keeps the size at a stride of 1."""
    size, (height, width), stride = kernel.shape[0], x.shape[1:3], strides[0]
    margin = (size // 2, size // 2)
    padded = jnp.pad(x, ((0, 0), margin, margin, (0, 0)))
    shifts = [
        padded[:, i : i + height : stride, j : j + width : stride]
        for i in range(size)
        for j in range(size)
    ]
    return jnp.concatenate(shifts, axis=-1) @ kernel.reshape(-1, kernel.shape[-1])
