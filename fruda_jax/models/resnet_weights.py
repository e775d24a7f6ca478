"""Loads a ResNet's safetensors, named as timm or as transformers names them, without PyTorch."""

import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from fruda_jax.models.architectures import RESNET_50, ResNetShape
from fruda_jax.models.pretrained import WEIGHTS, Checkpoint

USUAL = "timm/resnet50.a1_in1k"
EPSILON = 1e-5  # of batch normalisation
_CURE = (
    f"Set data.backbone to {USUAL}, to microsoft/resnet-50, or to a folder that holds the "
    f"{WEIGHTS} of either."
)
_CONVOLUTION = re.compile(
    r"(?:layer(\d)|resnet\.encoder\.stages\.(\d)\.layers)\.(\d+)\.(conv\d|layer\.\d\.convolution)\."
)
Tensors = dict[str, np.ndarray]


def load_params(backbone: str) -> dict[str, Any]:
    """A ResNet-50's kernels and biases, with its batch normalisation folded into them."""
    checkpoint = Checkpoint(USUAL if backbone == "auto" else backbone, _CURE)
    params = {}
    with checkpoint.holding("a ResNet-50"):
        for path, kernel, (gain, shift, mean, variance) in _layers(checkpoint.tensors(), RESNET_50):
            scale = gain / np.sqrt(variance + EPSILON)
            params[*path, "kernel"] = np.ascontiguousarray(kernel * scale)
            params[*path, "bias"] = shift - mean * scale
    return _nested(params)


def variables_of(tensors: Tensors, shape: ResNetShape) -> dict[str, Any]:
    """Returns a ResNet's Flax variables for training.

    Each convolution NAME keeps its batch normalisation, as NAME_norm.
    """
    found = {}
    for (*block, name), kernel, (gain, shift, mean, variance) in _layers(tensors, shape):
        norm = *block, f"{name}_norm"
        found["params", *block, name, "kernel"] = np.ascontiguousarray(kernel)
        found["params", *norm, "scale"], found["params", *norm, "bias"] = gain, shift
        found["batch_stats", *norm, "mean"], found["batch_stats", *norm, "var"] = mean, variance
    return _nested(found)


def is_resnet(names: Iterable[str]) -> bool:
    """Whether a checkpoint is a ResNet, by its tensors' names, since it needs no other file."""
    return any(name.startswith(("conv1.", "resnet.")) for name in names)


def shape_of(names: Iterable[str]) -> ResNetShape:
    """Infers a ResNet's depths and kind of block from the names of its tensors."""
    found = [match for name in names if (match := _CONVOLUTION.match(name))]
    blocks = {(int(match[2] or int(match[1]) - 1), match[3]) for match in found}
    depths = tuple(sum(stage == own for own, _ in blocks) for stage in range(4))
    return ResNetShape(depths, len({match[4] for match in found}) == 3)


def _nested(flat: dict[Any, np.ndarray]) -> dict[str, Any]:
    from flax.traverse_util import unflatten_dict  # the front ends are imported without JAX

    return dict(unflatten_dict(flat))


def _layers(
    tensors: Tensors, shape: ResNetShape
) -> Iterator[tuple[tuple[str, ...], np.ndarray, list[np.ndarray]]]:
    """Each convolution's place, its kernel, and its norm's gain, shift, mean and variance."""
    if shape_of(tensors) != shape:
        raise ValueError("its blocks differ in number or kind from those expected")
    is_timm = "conv1.weight" in tensors

    def layer(
        timm: tuple[str, str], transformers: str, outputs: int, size: int
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        conv, norm = (f"resnet.{transformers}.{name}" for name in ("convolution", "normalization"))
        if is_timm:
            conv, norm = timm
        kernel = tensors[f"{conv}.weight"].transpose(2, 3, 1, 0)
        if (kernel.shape[0], kernel.shape[3]) != (size, outputs):
            raise ValueError(f"{conv} has an unexpected shape")
        parts = "weight", "bias", "running_mean", "running_var"
        return kernel, [tensors[f"{norm}.{name}"] for name in parts]

    yield ("stem",), *layer(("conv1", "bn1"), "embedder.embedder", 64, 7)
    for stage, index in shape.blocks():
        timm, other = f"layer{stage + 1}.{index}", f"encoder.stages.{stage}.layers.{index}"
        block = f"block_{stage}_{index}"
        for n, (name, outputs, size) in enumerate(shape.layers(64 << stage)):
            names = (f"{timm}.conv{n + 1}", f"{timm}.bn{n + 1}")
            yield (block, name), *layer(names, f"{other}.layer.{n}", outputs, size)
        if not index and (stage or shape.is_bottleneck):
            names = (f"{timm}.downsample.0", f"{timm}.downsample.1")
            yield (block, "shortcut"), *layer(names, f"{other}.shortcut", outputs, 1)
