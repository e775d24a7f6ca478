"""Passes images through the frozen ResNet-50 once, and keeps its outputs in the cache."""

import logging
import math
from collections.abc import Callable
from pathlib import Path

import numpy as np
from tqdm import tqdm

from fruda_jax.data.cache import Cache, LabelledRows
from fruda_jax.data.domain import Kind, Samples, Task
from fruda_jax.data.part import Part, digest
from fruda_jax.data.rows import Subset
from fruda_jax.data.settings import DataSettings
from fruda_jax.errors import UserError
from fruda_jax.models.resnet_weights import weights_digest


def backbone_task(kind: Kind, settings: DataSettings) -> Task:
    size = settings.image_size or 224
    side = math.ceil(size / 32)
    is_local = Path(settings.backbone).expanduser().exists()
    preprocessing = {
        "backbone": "local ResNet-50" if is_local else settings.backbone,
        "backbone_digest": weights_digest(settings.backbone),
        "image_size": size,
    }
    return Task(kind, (2048,) if kind == "features" else (side, side, 2048), (), preprocessing)


def embed(
    images: Part, needed: np.ndarray, task: Task, settings: DataSettings, name: str
) -> Samples:
    """Outputs in the order of `images`. Only the rows in `needed` may be fetched.

    Entries are named after the pixels, so they outlive renaming or moving the files.
    """

    def key(digests: np.ndarray) -> list[str | int]:
        return ["backbone", task.kind, task.preprocessing["backbone_digest"], digest(digests)]

    def produce() -> LabelledRows:
        log = logging.getLogger("fruda_jax")
        log.info("Passing %d images of %s through ResNet-50, once.", len(firsts), name)
        network = _network(task, settings)
        # One at a time, so that an image's bits cannot depend on its neighbours in a batch.
        for row in tqdm(needed[firsts], name, unit="image", leave=False, disable=None):
            yield network(images.samples[np.array([row])])[0], ""

    cache = Cache(settings)
    if cache.has_part(key(np.unique(images.digests))):
        needed = np.arange(len(images))
    digests, firsts, positions = np.unique(
        images.digests[needed], return_index=True, return_inverse=True
    )
    rows = np.full(len(images), -1)
    rows[needed] = positions
    return Subset(cache.part(key(digests), produce).samples, rows)


def _network(task: Task, settings: DataSettings) -> Callable[[np.ndarray], np.ndarray]:
    import jax

    from fruda_jax.models.resnet import LastBlock, Trunk, pretrained_params

    if weights_digest(settings.backbone) != task.preprocessing["backbone_digest"]:
        raise UserError(
            f"data.backbone is '{settings.backbone}', whose weights differ from the source's "
            f"({task.preprocessing['backbone']}). Use the same backbone on every node."
        )

    @jax.jit
    def forward(trunk: dict, last_block: dict, pixels: jax.Array) -> jax.Array:
        feature_map = jax.numpy.asarray(Trunk().apply({"params": trunk}, pixels))
        if task.kind == "feature_map":
            return feature_map.astype(np.float16)
        return jax.numpy.asarray(LastBlock().apply({"params": last_block}, feature_map))

    params = jax.device_put(pretrained_params(settings.backbone))
    return lambda pixels: np.asarray(forward(*params, pixels))
