"""Photographs through a frozen ResNet-50: its pooled output, or the input of its last block."""

import math
from dataclasses import replace

from fruda_jax.data.domain import Task
from fruda_jax.data.settings import DataSettings
from fruda_jax.frontends.choice import PHOTO_MODEL
from fruda_jax.frontends.frontend import Embedder, Family, Frontend
from fruda_jax.models.resnet_weights import USUAL, is_resnet, load_params

WIDTH = 2048
MODEL = replace(PHOTO_MODEL, usual=USUAL, family="ResNet-50")


def task(_: tuple[int, ...], settings: DataSettings) -> Task:
    checkpoint, size = MODEL.for_source(settings), settings.image_size or 224
    load_params(checkpoint.name)  # another network is refused now, and not by each node
    preprocessing = {**MODEL.record(checkpoint), "image_size": size}
    if settings.image_input != "feature_map":
        return Task("features", (WIDTH,), (), preprocessing)
    side = math.ceil(size / 32)
    return Task("feature_map", (side, side, WIDTH), (), preprocessing)


def embedder(task: Task, settings: DataSettings) -> Embedder:
    import jax

    from fruda_jax.frontends.batching import Batched
    from fruda_jax.models.resnet import LastBlock, Trunk, pretrained_params
    from fruda_jax.models.transformer import Group

    @jax.jit
    def embed(params: tuple[dict, dict], pixels: jax.Array) -> jax.Array:
        trunk, last_block = params
        feature_map = jax.numpy.asarray(Trunk().apply({"params": trunk}, pixels))
        if task.kind == "feature_map":
            return feature_map.astype("float16")
        return jax.numpy.asarray(LastBlock().apply({"params": last_block}, feature_map))

    def forward(params: tuple[dict, dict], groups: list[Group], _: int) -> list[jax.Array]:
        return [embed(params, group.values) for group in groups]

    size = task.preprocessing["image_size"]
    params = pretrained_params(MODEL.for_task(task, settings).name)
    return Batched(forward, params, longest=size, budget=size, shortest=size)


FRONTEND = Frontend(task, encoder="resnet_block", embedder=embedder, model=MODEL)
FAMILY = Family(
    is_in=lambda checkpoint: is_resnet(checkpoint.tensor_names()),
    is_used_by=lambda task: "pooling" not in task.preprocessing,
    task=lambda _, settings: task((), settings),
    embedder=embedder,
)
