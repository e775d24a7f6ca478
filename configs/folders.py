"""Your own data, as ROOT/DOMAIN.csv, ROOT/DOMAIN/[train|test/][CLASS/]FILE or the like.

Set --config.data.root=ROOT and --config.domains=SOURCE,TARGET,... Only the source needs labels.
"""

from ml_collections import ConfigDict

from fruda_jax.config.loading import with_presets
from fruda_jax.config.presets import FINETUNE, QUICK, paper

# The steps suit some hundreds or thousands of small images a domain. More images repay more steps.
BASE = {"data.reader": "folders", "source.steps": 2500, "adapt.steps": 768}
PRESETS = {
    "paper": paper("auto", batch=32, source=1e-3, target=2e-4, discriminator=5e-4),
    "finetune": FINETUNE,
    "quick": QUICK,
}


def get_config(presets: str = "") -> ConfigDict:
    return with_presets(BASE, PRESETS, presets)
