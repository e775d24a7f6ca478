"""Mic2Mic: spoken words through four microphones. It also reads the Free Spoken Digit Dataset."""

from ml_collections import ConfigDict

from fruda_jax.config.loading import with_presets
from fruda_jax.config.presets import QUICK, paper

BASE = {"data.reader": "mic2mic", "domains": "matrix_voice,usb,matrix_creator,respeaker"}
PRESETS = {
    "paper": paper("mic2mic", batch=64, source=1e-5, target=1e-3, discriminator=1e-2)
    # The paper names no optimiser for adaptation. At its rates, Adam takes every target to chance.
    | {"source.steps": 20000, "adapt.optimiser": "sgd"},
    "order2": {"domains": "usb,matrix_creator,matrix_voice,respeaker"},
    # The Free Spoken Digit Dataset's recordings/ folder, not Mic2Mic. Each speaker is a domain.
    "spoken_digits": {"domains": "jackson,george,lucas,nicolas,theo,yweweler"},
    "quick": QUICK,
}


def get_config(presets: str = "") -> ConfigDict:
    return with_presets(BASE, PRESETS, presets)
