"""Small images, such as digits, on which a small convolutional network is trained."""

from fruda_jax.data.domain import Task
from fruda_jax.frontends.frontend import Frontend

FRONTEND = Frontend(
    lambda shape, _: Task("image", shape, ()),
    encoder="lenet",
    augmentation={"shift": 0.09, "scale": 0.15, "elastic": 0.06},
    colour_augmentation={"shading": 1.0, "clutter": 1.0},
)
