"""Crosses adversarial objectives with selection methods, on Rotated MNIST's first order.

There are no revisits.
"""

from fruda_jax.sweeps.columns import columns
from fruda_jax.sweeps.plan import Ablation, Column

PUBLISHED = {"adda": 97.08, "grl": 97.35, "wassda": 91.15, "cada": 83.37}
METHODS = "ocs", "source", "random", "pad"


def get_config(presets: str = "") -> Ablation:
    wanted = {
        method: Column("rmnist", {"selection.method": method, "revisit": False})
        for method in METHODS
    }
    return Ablation(
        "Objective by selection method",
        rows={objective: {"adapt.objective": objective} for objective in PUBLISHED},
        columns=columns(presets, wanted),
        metrics=["mean_accuracy_on_arrival"],
        published={(objective, "ocs"): figure for objective, figure in PUBLISHED.items()},
    )
