"""Loads ResNet-50 safetensors, named as timm or as transformers names them, without PyTorch."""

from typing import Any

import numpy as np

from fruda_jax.models.pretrained import WEIGHTS, Checkpoint

USUAL = "timm/resnet50.a1_in1k"
STAGE_DEPTHS = (3, 4, 6, 3)
_EPSILON = 1e-5
_CURE = (
    f"Set data.backbone to {USUAL}, to microsoft/resnet-50, or to a folder that holds the "
    f"{WEIGHTS} of either."
)


def load_params(backbone: str) -> dict[str, Any]:
    """Flax kernels and biases under "stem" and "block_STAGE_INDEX"."""
    checkpoint = Checkpoint(USUAL if backbone == "auto" else backbone, _CURE)
    with checkpoint.holding("a ResNet-50"):
        return _convert(checkpoint.tensors())


def _convert(tensors: dict[str, np.ndarray]) -> dict[str, Any]:
    is_timm = "conv1.weight" in tensors

    def layer(
        timm: tuple[str, str], transformers: str, outputs: int, size: int
    ) -> dict[str, np.ndarray]:
        conv, norm = (f"resnet.{transformers}.{name}" for name in ("convolution", "normalization"))
        if is_timm:
            conv, norm = timm
        kernel = tensors[f"{conv}.weight"].transpose(2, 3, 1, 0)
        if (kernel.shape[0], kernel.shape[3]) != (size, outputs):
            raise ValueError(f"{conv} has another shape")
        gain, shift, mean, variance = (
            tensors[f"{norm}.{name}"] for name in ("weight", "bias", "running_mean", "running_var")
        )
        scale = gain / np.sqrt(variance + _EPSILON)
        return {"kernel": np.ascontiguousarray(kernel * scale), "bias": shift - mean * scale}

    if any(name.startswith(("layer3.6.", "resnet.encoder.stages.2.layers.6.")) for name in tensors):
        raise ValueError("it is deeper")
    params: dict[str, Any] = {"stem": layer(("conv1", "bn1"), "embedder.embedder", 64, 7)}
    for stage, depth in enumerate(STAGE_DEPTHS):
        width = 64 << stage
        layers = (("reduce", width, 1), ("spatial", width, 3), ("expand", 4 * width, 1))
        for index in range(depth):
            timm, other = f"layer{stage + 1}.{index}", f"encoder.stages.{stage}.layers.{index}"
            block = params[f"block_{stage}_{index}"] = {}
            for n, (name, outputs, size) in enumerate(layers):
                names = (f"{timm}.conv{n + 1}", f"{timm}.bn{n + 1}")
                block[name] = layer(names, f"{other}.layer.{n}", outputs, size)
            if not index:
                names = (f"{timm}.downsample.0", f"{timm}.downsample.1")
                block["shortcut"] = layer(names, f"{other}.shortcut", 4 * width, 1)
    return params
