"""DomainNet: 345 classes, from the official list files, through a pretrained backbone."""

from ml_collections import ConfigDict

from fruda_jax.config.loading import with_presets
from fruda_jax.config.presets import FINETUNE, QUICK, paper

# By default the backbone is frozen and a head trains. The paper trains ResNet's last layers.
BASE = {
    "data.reader": "domainnet",
    "domains": "sketch,real,infograph,quickdraw",
    "data.image_input": "features",
    "model.features": 512,
    "source.batch": 128,
    "adapt.batch": 64,
}
LAST_BLOCK = {"data.image_input": "feature_map"}
PRESETS = {
    "last_block": LAST_BLOCK | {"source.rate": 1e-4, "adapt.encoder_rate": 1e-5},
    "paper": paper("resnet_block", batch=64, source=1e-5, target=1e-6, discriminator=1e-4)
    | LAST_BLOCK
    # The product of the layers' spectral norms is no Lipschitz bound across a residual connection,
    # and projecting pretrained layers would undo their pretraining.
    | {"source.steps": 20000, "lipschitz.limit": 0.0, "lipschitz.scope": "classifier"},
    "order2": {"domains": "sketch,quickdraw,infograph,real"},
    "finetune": FINETUNE,
    "quick": QUICK,
}


def get_config(presets: str = "") -> ConfigDict:
    return with_presets(BASE, PRESETS, presets)
