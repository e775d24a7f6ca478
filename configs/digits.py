"""Digits: mnist, usps, mnist_m, svhn and syn, as 32 x 32 colour images."""

from ml_collections import ConfigDict

from fruda_jax.config.loading import with_presets
from fruda_jax.config.presets import QUICK, paper

BASE = {
    "data.reader": "digits",
    "domains": "mnist_m,syn,mnist,usps,svhn",
    "augment.colour": "on",
    "adapt.steps": 3072,
}
PRESETS = {
    "paper": paper("digits", batch=64, source=1e-5, target=1e-6, discriminator=1e-4)
    | {"source.steps": 20000, "adapt.steps": 10000},
    "order2": {"domains": "syn,mnist,mnist_m,usps,svhn"},
    "quick": QUICK,
}


def get_config(presets: str = "") -> ConfigDict:
    return with_presets(BASE, PRESETS, presets)
