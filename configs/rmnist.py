"""Rotated MNIST: each domain is MNIST turned clockwise by so many degrees."""

from ml_collections import ConfigDict

from fruda_jax.config.loading import with_presets
from fruda_jax.config.presets import paper

BASE = {"data.reader": "rmnist", "domains": "0,30,60,90,120,150,180,210,240,270,300,330"}
PRESETS = {
    # The rates are not the paper's. BUILD_NOTES.md says why.
    "paper": paper("lenet", batch=32, source=1e-3, target=2e-4, discriminator=5e-4)
    | {"model.width": 8, "adapt.steps": 3072},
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
