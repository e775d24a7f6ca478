"""Photographs, through a frozen DINOv2. A ResNet-50 or a SigLIP may be named in its place."""

from fruda_jax.data.domain import Task
from fruda_jax.data.settings import DataSettings
from fruda_jax.frontends import backbone, dinov2, resnet, siglip
from fruda_jax.frontends.choice import PHOTO_MODEL
from fruda_jax.frontends.frontend import Embedder, Frontend

FAMILIES = resnet.FAMILY, siglip.FAMILY, dinov2.FAMILY  # the first that matches is used
# With these values of data.image_input, part or all of the network trains.
TRAINED = {"backbone": backbone.FRONTEND, "feature_map": resnet.FRONTEND}


def task(raw_shape: tuple[int, ...], settings: DataSettings) -> Task:
    if trained := TRAINED.get(settings.image_input):
        return trained.task(raw_shape, settings)
    checkpoint = PHOTO_MODEL.for_source(settings)
    with checkpoint.holding("a DINOv2, a SigLIP or a ResNet-50"):
        family = next(each for each in FAMILIES if each.is_in(checkpoint))
        return family.task(checkpoint, settings)


def embedder(task: Task, settings: DataSettings) -> Embedder:
    return next(each for each in FAMILIES if each.is_used_by(task)).embedder(task, settings)


FRONTEND = Frontend(task, embedder=embedder, model=PHOTO_MODEL)
