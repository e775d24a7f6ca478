"""Sound as a small log-mel image, made by `data/samples/spectrogram.py`. It needs no weights."""

from fruda_jax.data.domain import Task
from fruda_jax.frontends.frontend import Frontend

FRONTEND = Frontend(
    lambda *_: Task("audio", (32, 32, 1), (), {"sample_rate": 16000}),
    encoder="lenet",
    augmentation={"shift": 0.08, "scale": 0.2, "elastic": 0.04, "shading": 2.0, "noise": 0.2},
)
