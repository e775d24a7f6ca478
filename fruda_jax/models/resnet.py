"""ResNet-50 (v1.5) with its batch-norm statistics frozen and folded into the convolutions."""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp

from fruda_jax.models.resnet_weights import STAGE_DEPTHS, load_params

IMAGENET_MEAN = (0.485, 0.456, 0.406)
IMAGENET_STD = (0.229, 0.224, 0.225)


class Bottleneck(nn.Module):
    width: int
    stride: int = 1
    convolve: Any = None  # replaces lax.conv_general_dilated

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        def conv(name: str, features: int, size: int, stride: int) -> nn.Conv:
            return nn.Conv(
                features,
                (size, size),
                stride,
                padding=size // 2,
                conv_general_dilated=self.convolve,
                name=name,
            )

        y = nn.relu(conv("reduce", self.width, 1, 1)(x))
        y = nn.relu(conv("spatial", self.width, 3, self.stride)(y))
        y = conv("expand", 4 * self.width, 1, 1)(y)
        if x.shape[-1] != y.shape[-1]:
            x = conv("shortcut", 4 * self.width, 1, self.stride)(x)
        return nn.relu(x + y)


class Trunk(nn.Module):
    """Everything before the last block: uint8 RGB (B, 224, 224, 3) -> (B, 7, 7, 2048)."""

    @nn.compact
    def __call__(self, pixels: jax.Array) -> jax.Array:
        x = (pixels / 255 - jnp.array(IMAGENET_MEAN)) / jnp.array(IMAGENET_STD)
        x = nn.relu(nn.Conv(64, (7, 7), 2, padding=3, name="stem")(x))
        x = nn.max_pool(x, (3, 3), (2, 2), padding=((1, 1), (1, 1)))
        blocks = [(stage, i) for stage, depth in enumerate(STAGE_DEPTHS) for i in range(depth)]
        for stage, i in blocks[:-1]:
            stride = 2 if stage and not i else 1
            x = Bottleneck(64 << stage, stride, name=f"block_{stage}_{i}")(x)
        return x


class LastBlock(nn.Module):
    """The last bottleneck and average pooling: (B, 7, 7, 2048) -> (B, 2048)."""

    @nn.compact
    def __call__(self, feature_map: jax.Array) -> jax.Array:
        convolve = _convolve_by_patches if jax.default_backend() == "cpu" else None
        block = Bottleneck(512, convolve=convolve, name="block")
        return block(feature_map.astype(jnp.float32)).mean(axis=(1, 2))


def pretrained_params(backbone: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """The "params" of Trunk and of LastBlock, from a Hugging Face name or a local folder."""
    trunk = load_params(backbone)
    return trunk, {"block": trunk.pop("block_3_2")}


def last_block_params(backbone: str) -> dict[str, Any]:
    return pretrained_params(backbone)[1]


def _convolve_by_patches(x: jax.Array, kernel: jax.Array, *_: Any, **__: Any) -> jax.Array:
    """Stride 1, same size. On CPUs, lax.conv is many times slower than this inside lax.scan."""
    size, (height, width) = kernel.shape[0], x.shape[1:3]
    margin = (size // 2, size // 2)
    padded = jnp.pad(x, ((0, 0), margin, margin, (0, 0)))
    shifts = [padded[:, i : i + height, j : j + width] for i in range(size) for j in range(size)]
    return jnp.concatenate(shifts, axis=-1) @ kernel.reshape(-1, kernel.shape[-1])
