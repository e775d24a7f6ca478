"""The published baselines, beside ADDA and our default. Every target adapts from the source."""

from fruda_jax.sweeps.columns import columns, turning
from fruda_jax.sweeps.plan import Ablation, Column

NORMALISED = {"model.batch_norm": True}  # AdaBN and TENT have nothing to adapt without it
# The learning rate of rmnist:paper. Over these sets it suits the baselines better than our default.
RIVAL = NORMALISED | {"adapt.encoder_rate": 3e-4}
# An adversarial loss alone, as in rmnist:paper.
ADVERSARIAL = RIVAL | {
    "refine.enabled": False,
    "trust.fallback": False,
    "adapt.adversarial_weight": 1.0,
    "adapt.average": 0.0,
    "adapt.momentum": 0.5,
    "adapt.head_start": 100,
    "adapt.discriminator_width": 256,
    "sync.period": 4,
}
ROWS = {
    "unadapted": NORMALISED | {"selection.method": "none"},
    "AdaBN": NORMALISED | {"adapt.method": "adabn"},
    "TENT": NORMALISED | {"adapt.method": "tent", "adapt.encoder_rate": 1e-3},  # TENT's own rate
    "SHOT": RIVAL | {"adapt.method": "shot"},
    "MCC": RIVAL | {"adapt.method": "mcc"},
    "Deep CORAL": RIVAL | {"adapt.method": "coral"},
    "ADDA": ADVERSARIAL,
    "CDAN": ADVERSARIAL | {"adapt.objective": "cdan"},
    "default": {},
}
COLUMNS = {
    "rmnist": turning(0, 30),
    "digits": Column("digits", {"domains": "mnist,usps,mnist_m"}),
    "handwriting": Column("folders", {"domains": "ardis,optdigits,semeion"}),
}
ONE_HOP = {"selection.method": "source", "revisit": False}


def get_config(presets: str = "") -> Ablation:
    wanted = {name: Column(config, {**own, **ONE_HOP}) for name, (config, own) in COLUMNS.items()}
    return Ablation("Methods, on one hop", ROWS, columns(presets, wanted), pick=True)
