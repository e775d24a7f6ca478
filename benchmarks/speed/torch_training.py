"""A backbone's training step in tuned PyTorch, from the same weights as ours.

It has channels-last images, fused attention and a fused AdamW, and on a GPU bfloat16 autocast.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import torch
from torch.nn import functional

from fruda_jax.algorithms.training.sgd import Recipe
from fruda_jax.models.architectures import POOLING, ResNetShape, VitShape
from fruda_jax.models.network import Model
from fruda_jax.models.resnet import IMAGENET_MEAN, IMAGENET_STD

Tree = dict[str, Any]


def resnet(shape: ResNetShape, params: Tree, stats: Tree, x: torch.Tensor) -> torch.Tensor:
    def layer(params: Tree, stats: Tree, name: str, x: torch.Tensor, stride: int) -> torch.Tensor:
        kernel, norm, seen = params[name]["kernel"], params[f"{name}_norm"], stats[f"{name}_norm"]
        y = functional.conv2d(x, kernel, None, stride, kernel.shape[-1] // 2)
        return functional.batch_norm(
            y, seen["mean"], seen["var"], norm["scale"], norm["bias"], True
        )

    x = functional.max_pool2d(
        layer(params, stats, "stem", x.permute(0, 3, 1, 2), 2).relu_(), 3, 2, 1
    )
    for stage, index in shape.blocks():
        own = params[f"block_{stage}_{index}"], stats[f"block_{stage}_{index}"]
        y, stride = x, 2 if stage and not index else 1
        for place, (name, _, _) in enumerate(shape.layers(64 << stage)):
            y = layer(*own, name, y.relu_() if place else y, stride if name == "spatial" else 1)
        x = y.add_(layer(*own, "shortcut", x, stride) if "shortcut" in own[0] else x).relu_()
    return x.float().mean((2, 3))


def dinov2(shape: VitShape, params: Tree, _: Tree, x: torch.Tensor) -> torch.Tensor:
    def dense(own: Tree, x: torch.Tensor) -> torch.Tensor:
        return functional.linear(x, own["kernel"].T, own.get("bias"))

    def norm(own: Tree, x: torch.Tensor) -> torch.Tensor:
        return functional.layer_norm(x, (shape.width,), own["scale"], own["bias"], 1e-6)

    side, patch = math.isqrt(len(params["stem_bias"])), shape.patch
    x = x.reshape(-1, side, patch, side, patch, 3).transpose(2, 3).reshape(len(x), side**2, -1)
    x = x @ params["stem_kernel"] + params["stem_bias"]
    states = [x := torch.cat([params["stem_class_token"].expand(len(x), 1, -1), x], 1)]
    for own in (params[f"layer_{index}"] for index in range(shape.layers)):
        y = norm(own["attention_norm"], x)
        heads = (
            dense(own[name], y).unflatten(2, (shape.heads, -1)).transpose(1, 2)
            for name in ("query", "key", "value")
        )
        y = functional.scaled_dot_product_attention(*heads).transpose(1, 2).flatten(2)
        x = x + dense(own["out"], y) * own["out_gain"]
        y = functional.gelu(dense(own["up"], norm(own["perceptron_norm"], x)))
        states.append(x := x + dense(own["down"], y) * own["down_gain"])
    normalised = {at: norm(params["norm"], states[at]) for at in {at for _, at in POOLING}}
    take = {"class": lambda x: x[:, 0], "patches": lambda x: x[:, 1:].mean(1)}
    return torch.hstack([take[what](normalised[at]) for what, at in POOLING])


def steps(
    recipe: Recipe, model: Model, data: tuple[np.ndarray, np.ndarray], device: str, compiled: bool
) -> Callable[[], float]:
    """Returns a function that takes a step on each batch, and returns the mean loss."""
    torch.backends.cudnn.benchmark = True

    def tensor(values: Any) -> torch.Tensor:
        return torch.tensor(np.asarray(values), device=device)

    def parameter(values: np.ndarray) -> torch.Tensor:
        own = tensor(values)
        if own.ndim == 4:
            own = own.permute(3, 2, 0, 1).contiguous(memory_format=torch.channels_last)
        return own.requires_grad_()

    params, head = jax.tree.map(parameter, (model.encoder["params"], model.classifier))
    stats = jax.tree.map(tensor, model.encoder.get("batch_stats", {}))
    weights, shape = jax.tree.leaves((params, head)), recipe.network.backbone.shape
    groups = [
        {"params": [w for w in weights if (w.ndim > 1) == decays], "weight_decay": decay}
        for decays, decay in ((True, recipe.weight_decay), (False, 0.0))
    ]
    optimiser = torch.optim.AdamW(groups, recipe.rate, fused=True)
    images, labels, mean, std = map(tensor, (*data, *np.float32([IMAGENET_MEAN, IMAGENET_STD])))
    encode = resnet if isinstance(shape, ResNetShape) else dinov2

    def loss(images: torch.Tensor, labels: torch.Tensor) -> torch.Tensor:
        with torch.autocast(device, torch.bfloat16, enabled=device == "cuda"):
            features = encode(shape, params, stats, (images / 255 - mean) / std)
        return functional.cross_entropy(features.float() @ head["kernel"] + head["bias"], labels)

    loss_of = torch.compile(loss, dynamic=False) if compiled else loss

    def run() -> float:
        losses = []
        for batch in zip(images, labels, strict=True):
            optimiser.zero_grad()
            (value := loss_of(*batch)).backward()
            torch.nn.utils.clip_grad_norm_(weights, recipe.clip, foreach=True)
            optimiser.step()
            losses.append(value.detach())
        return float(torch.stack(losses).mean())

    return run
