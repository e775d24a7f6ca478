"""ResNets (v1.5). A frozen one has its batch normalisation folded into its convolutions."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp

from fruda_jax.models import conv, pixel_major
from fruda_jax.models.architectures import RESNET_50, ResNetShape
from fruda_jax.models.resnet_weights import EPSILON, load_params

IMAGENET_MEAN = (0.485, 0.456, 0.406)
IMAGENET_STD = (0.229, 0.224, 0.225)
# (x, name, outputs, side, stride) -> a convolution's output, in the module that calls it
Layer = Callable[[jax.Array, str, int, int, int], jax.Array]


class Layout(NamedTuple):
    """The order of a feature map's axes, and the operations that suit it."""

    batch_axis: int
    convolve: Callable[..., jax.Array]
    max_pool: Callable[[jax.Array], jax.Array]

    def of_images(self, x: jax.Array) -> jax.Array:
        return jnp.moveaxis(x, 0, self.batch_axis)

    def averaged(self, x: jax.Array) -> jax.Array:
        return x.astype(jnp.float32).mean(tuple({0, 1, 2} - {self.batch_axis}))


def _convolve(
    x: jax.Array, kernel: jax.Array, strides: Any, padding: Any, *args: Any, **kwargs: Any
) -> jax.Array:
    """`lax.conv_general_dilated`, which on CPUs pads a map smaller than the kernel beforehand.

    XLA's own padding of a 2 x 2 map, which 64-pixel images end in, is over ten times slower.
    """
    if conv.uses_patches() and min(x.shape[1:3]) < len(kernel):
        # Without the barrier, XLA folds the padding back into the convolution.
        x = jax.lax.optimization_barrier(jnp.pad(x, ((0, 0), *padding, (0, 0))))
        padding = "VALID"
    return jax.lax.conv_general_dilated(x, kernel, strides, padding, *args, **kwargs)


_max_pool = partial(nn.max_pool, window_shape=(3, 3), strides=(2, 2), padding=((1, 1), (1, 1)))
NATIVE = Layout(0, _convolve, _max_pool)
PIXEL_MAJOR = Layout(2, pixel_major.convolve, pixel_major.max_pool)


def layout_in_a_loop() -> Layout:
    """Returns the layout to use inside `lax.scan`: pixel-major on CPUs, and otherwise native.

    On CPUs, XLA's convolution is many times slower inside `lax.scan` than a matrix product.
    """
    return PIXEL_MAJOR if conv.uses_patches() else NATIVE


def folded(x: jax.Array, name: str, outputs: int, side: int, stride: int, **options: Any) -> Any:
    options.setdefault("conv_general_dilated", _convolve)
    return nn.Conv(outputs, (side, side), stride, padding=side // 2, name=name, **options)(x)


def normalised(
    x: jax.Array, name: str, outputs: int, side: int, stride: int, *, train: bool, layout: Layout
) -> jax.Array:
    """Applies a convolution and batch normalisation, in the precision of `x`.

    The weights and the statistics stay float32.
    """
    options = {"use_bias": False, "kernel_init": nn.initializers.zeros, "dtype": x.dtype}
    norm = nn.BatchNorm(
        not train, momentum=0.9, epsilon=EPSILON, dtype=x.dtype, name=f"{name}_norm"
    )
    options["conv_general_dilated"] = layout.convolve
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
    """Standardises RGB images from 0 to 1, as networks that were pretrained on ImageNet expect."""
    return (images - jnp.array(IMAGENET_MEAN)) / jnp.array(IMAGENET_STD)


def feature_map(
    x: jax.Array,
    shape: ResNetShape,
    blocks: Sequence[tuple[int, int]],
    layer: Layer,
    layout: Layout = NATIVE,
) -> jax.Array:
    """Applies the stem and these blocks. It must be called within a compact Flax module."""
    x = nn.relu(layout.max_pool(layer(x, "stem", 64, 7, 2)))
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
    """A ResNet-50's last bottleneck block and average pooling: (B, 7, 7, 2048) -> (B, 2048)."""

    @nn.compact
    def __call__(self, feature_map: jax.Array) -> jax.Array:
        layout = layout_in_a_loop()
        layer = partial(folded, conv_general_dilated=layout.convolve)
        block = Block(RESNET_50, 512, 1, layer, name="block")
        return layout.averaged(block(layout.of_images(feature_map.astype(jnp.float32))))


def pretrained_params(backbone: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """The "params" of Trunk and of LastBlock, from a Hugging Face name or a local folder."""
    trunk = load_params(backbone)
    return trunk, {"block": trunk.pop("block_3_2")}


def last_block_params(backbone: str) -> dict[str, Any]:
    return pretrained_params(backbone)[1]
