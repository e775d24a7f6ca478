"""Photographs for fine-tuning. They stay pixels, and a pretrained network is the encoder."""

from fruda_jax.data.domain import Task
from fruda_jax.data.settings import DataSettings
from fruda_jax.frontends.choice import PHOTO_MODEL, config_of
from fruda_jax.frontends.dinov2 import SIDE
from fruda_jax.frontends.frontend import Frontend
from fruda_jax.models.architectures import ARCHITECTURES, ResNetShape, VitShape
from fruda_jax.models.pretrained import Checkpoint
from fruda_jax.models.resnet_weights import is_resnet, shape_of
from fruda_jax.runtime.errors import UserError

SMALLEST_SIDE = 32


def task(_: tuple[int, ...], settings: DataSettings) -> Task:
    checkpoint, side = PHOTO_MODEL.for_source(settings), settings.image_size or SIDE
    if side < SMALLEST_SIDE:
        raise UserError(f"data.image_size must be at least {SMALLEST_SIDE} for a backbone.")
    with checkpoint.holding(
        f"one of the networks that can be fine-tuned: {', '.join(ARCHITECTURES)}"
    ):
        architecture = {shape: name for name, shape in ARCHITECTURES.items()}[_shape(checkpoint)]
    steps = {**PHOTO_MODEL.record(checkpoint), "image_size": side, "architecture": architecture}
    return Task("image", (side, side, 3), (), steps)


def _shape(checkpoint: Checkpoint) -> ResNetShape | VitShape:
    if is_resnet(names := checkpoint.tensor_names()):
        return shape_of(names)
    config = config_of(checkpoint, "dinov2")
    sizes = "hidden_size", "num_hidden_layers", "num_attention_heads", "patch_size"
    return VitShape(*(config[size] for size in sizes))


FRONTEND = Frontend(
    task,
    encoder="backbone",
    model=PHOTO_MODEL,
    augmentation={"crop": 0.3, "flip": 0.5, "colour": 0.3},
)
