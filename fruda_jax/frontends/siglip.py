"""Photographs, and captions that may describe them, through a frozen SigLIP."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fruda_jax.data.domain import Task
from fruda_jax.frontends.choice import PHOTO_MODEL
from fruda_jax.frontends.frontend import Embedder, Family
from fruda_jax.models.pretrained import Checkpoint
from fruda_jax.runtime.errors import UserError

POOLING = [["attention", -1]]  # in a task, it tells this network from DINOv2
# The default values that `transformers` leaves out of a tower's config.
DEFAULTS = {
    "hidden_size": 768,
    "num_hidden_layers": 12,
    "num_attention_heads": 12,
    "layer_norm_eps": 1e-6,
    "hidden_act": "gelu_pytorch_tanh",
    "image_size": 224,
    "patch_size": 16,
}
TEXTS_A_BATCH = 8


def tower_config(checkpoint: Checkpoint, tower: str = "vision") -> dict[str, Any]:
    """The config of SigLIP's vision or text tower, with the defaults filled in.

    Another architecture raises a ValueError, for `Checkpoint.holding` to report.
    """
    whole = checkpoint.config()
    config = DEFAULTS | whole.get(f"{tower}_config", {})
    if whole["model_type"] != "siglip" or config["hidden_act"] != DEFAULTS["hidden_act"]:
        raise ValueError(f"it is a {whole['model_type']} that this version cannot run")
    return config


def task(checkpoint: Checkpoint, record: dict[str, str], image_size: int = 0) -> Task:
    config = tower_config(checkpoint)
    if (size := image_size or config["image_size"]) < config["patch_size"]:
        raise UserError(f"data.image_size must be at least {config['patch_size']} for SigLIP.")
    steps = {**record, "image_size": size, "pooling": POOLING}
    return Task("features", (config["hidden_size"],), (), steps)


def embedder(checkpoint: Checkpoint, size: int) -> Embedder:
    from fruda_jax.frontends.batching import Batched
    from fruda_jax.models import siglip

    with checkpoint.holding("a SigLIP"):
        block, params = siglip.load_for_images(checkpoint, tower_config(checkpoint), size)

    def forward(params: dict, groups: list[Any], _: int) -> list[Any]:
        return [siglip.encode_images(block, params, pixels) for pixels, _ in groups]

    return Batched(forward, params, longest=size, budget=4 * size, shortest=size)


def embed_captions(checkpoint: Checkpoint, captions: Sequence[str]) -> np.ndarray:
    """The captions' embeddings: (captions, width). Tokens beyond the model's length are cut."""
    from tqdm import tqdm

    from fruda_jax.frontends.batching import Batched
    from fruda_jax.models import siglip

    with checkpoint.holding("a SigLIP"):
        block, params = siglip.load_for_texts(checkpoint, tower_config(checkpoint, "text"))
        tokenize, length = checkpoint.tokenizer(), len(params["stem"]["position"])

    def padded(caption: str) -> list[np.ndarray]:
        *words, end = tokenize(caption)
        return [np.array([*words[: length - 1], *[end] * length][:length], np.int32)]

    def forward(params: dict, groups: list[Any], _: int) -> list[Any]:
        return [siglip.encode_texts(block, params, ids) for ids, _ in groups]

    batched = Batched(forward, params, length, TEXTS_A_BATCH * length, length, padded)
    outputs = dict(tqdm(batched(captions), "captions", len(captions), leave=False, disable=None))
    return np.stack([outputs[index] for index in range(len(captions))])


FAMILY = Family(
    is_in=lambda checkpoint: checkpoint.config()["model_type"] == "siglip",
    is_used_by=lambda task: task.preprocessing["pooling"] == POOLING,
    task=lambda checkpoint, settings: task(
        checkpoint, PHOTO_MODEL.record(checkpoint), settings.image_size
    ),
    embedder=lambda task, settings: embedder(
        PHOTO_MODEL.for_task(task, settings), task.preprocessing["image_size"]
    ),
)
