"""Office-Caltech: DeCAF6 or SURF features, or photographs, whichever data.root holds."""

from ml_collections import ConfigDict

from fruda_jax.config.loading import with_presets
from fruda_jax.config.presets import FINETUNE, QUICK, paper

BASE = {
    "data.reader": "office_caltech",
    "domains": "dslr,webcam,Caltech,amazon",
    "source.steps": 2000,
    "adapt.steps": 768,
}
PRESETS = {
    "paper": paper("office", batch=32, source=1e-6, target=1e-6, discriminator=1e-5)
    | {"source.steps": 20000},
    "order2": {"domains": "webcam,Caltech,dslr,amazon"},
    "finetune": FINETUNE,
    "quick": QUICK,
}


def get_config(presets: str = "") -> ConfigDict:
    return with_presets(BASE, PRESETS, presets)
