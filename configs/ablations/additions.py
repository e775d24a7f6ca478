"""Removes each of our additions to the paper's method in turn, on Rotated MNIST.

In this order of angles, 180 has no neighbour to adapt from, and 70 arrives before its neighbour.
"""

from fruda_jax.sweeps.columns import columns, turning
from fruda_jax.sweeps.plan import Ablation

ROWS = {
    "default": {},
    "no refinement": {"refine.enabled": False, "adapt.adversarial_weight": 1.0},
    "no adversarial term": {"adapt.adversarial_weight": 0.0},
    "no augmentation": {"augment.enabled": False},
    "no neighbours": {"refine.neighbours": 0},
    "no balance": {"refine.balance": False},
    "no renaming": {"refine.rename": False},
    "no anchor": {"refine.anchor": False},
    "no moving average": {"adapt.average": 0.0},
    "no trust": {"trust.enabled": False, "trust.fallback": False},
    "no revisiting": {"revisit": False},
    "no shortlist": {"selection.shortlist": 0},
    "OCS": {"selection.method": "ocs"},
    "no codec": {"sync.codec": "float32"},
}


def get_config(presets: str = "") -> Ablation:
    return Ablation(
        "Each addition removed in turn",
        ROWS,
        columns(presets, {"rmnist": turning(0, 180, 70, 35)}),
        metrics=["mean_accuracy", "total_megabytes"],
    )
