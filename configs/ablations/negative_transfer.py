"""Compares selection methods on an order in which adapting from the previous arrival goes wrong."""

from fruda_jax.sweeps.columns import columns, turning
from fruda_jax.sweeps.plan import Ablation


def get_config(presets: str = "") -> Ablation:
    return Ablation(
        "Negative transfer: 0, 30, 60, 330, 90, 120",
        rows={method: {"selection.method": method} for method in ("previous", "ocs", "expected")},
        columns=columns(presets, {"rmnist": turning(0, 30, 60, 330, 90, 120)}),
        metrics=["last_accuracy", "mean_accuracy"],
        published={("previous", "rmnist"): 20.7, ("ocs", "rmnist"): 91.7},
    )
