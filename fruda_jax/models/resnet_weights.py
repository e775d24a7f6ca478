"""Loads ResNet-50 safetensors, named as timm or as transformers names them, without PyTorch."""

import hashlib
from pathlib import Path
from typing import Any

import numpy as np

from fruda_jax.errors import UserError

STAGE_DEPTHS = (3, 4, 6, 3)
_FILE = "model.safetensors"
_EPSILON = 1e-5
_CURE = (
    "Set data.backbone to timm/resnet50.a1_in1k, to microsoft/resnet-50, or to a folder that "
    f"holds the {_FILE} of either."
)


def weights_file(backbone: str) -> Path:
    local = Path(backbone).expanduser()
    for file in (local, local / _FILE):
        if file.is_file():
            return file
    if local.exists() or local.is_absolute() or backbone.startswith("."):
        raise UserError(f"There is no {_FILE} in '{backbone}'. {_CURE}")
    from huggingface_hub import hf_hub_download, try_to_load_from_cache

    try:
        cached = try_to_load_from_cache(backbone, _FILE)
        return Path(cached if isinstance(cached, str) else hf_hub_download(backbone, _FILE))
    except Exception as error:  # the hub's client passes on its HTTP library's errors
        raise UserError(
            f"Cannot get '{backbone}' from Hugging Face ({type(error).__name__}). {_CURE} "
            "With data.image_input=pixels no backbone is needed."
        ) from error


def weights_digest(backbone: str) -> str:
    with weights_file(backbone).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


def load_params(backbone: str) -> dict[str, Any]:
    """Flax kernels and biases under "stem" and "block_STAGE_INDEX"."""
    from safetensors import SafetensorError
    from safetensors.numpy import load_file

    file = weights_file(backbone)
    try:
        return _convert(load_file(file))
    except (SafetensorError, KeyError, TypeError, ValueError) as error:
        raise UserError(f"{file} does not hold a ResNet-50 ({error!r}). {_CURE}") from error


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
            tensors[f"{norm}.{name}"].astype(np.float32)
            for name in ("weight", "bias", "running_mean", "running_var")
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
