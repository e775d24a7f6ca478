"""Rotated MNIST: each domain is MNIST rotated clockwise by the degrees that name it."""

from ml_collections import ConfigDict

from fruda_jax.config.loading import with_presets
from fruda_jax.config.presets import paper

BASE = {"data.reader": "rmnist", "domains": "0,30,60,90,120,150,180,210,240,270,300,330"}
PRESETS = {
    # BUILD_NOTES.md gives the reason for each value that the paper lacks or states otherwise.
    "paper": paper("lenet", batch=32, source=1e-3, target=3e-4, discriminator=3e-4)
    | {
        "model.batch_norm": True,
        "source.steps": 12000,
        "source.anneal": True,
        "source.dropout": 0.5,
        "adapt.steps": 4096,
        "adapt.anneal": True,
        "adapt.head_start": 100,
        "adapt.discriminator_width": 256,
        "lipschitz.limit": 2.3,
    },
    "order2": {"domains": "0,180,210,240,270,300,330,30,60,90,120,150"},
    "quick": {
        "domains": "0,30,60,90",
        "data.bundled": True,
        "source.steps": 3000,
        "adapt.steps": 1024,
    },
}


def get_config(presets: str = "") -> ConfigDict:
    return with_presets(BASE, PRESETS, presets)
