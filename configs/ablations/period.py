"""Varies the sync period p for one 30-degree hop. The paper loses 0.5 points from p = 1 to 10."""

from fruda_jax.sweeps.columns import columns, turning
from fruda_jax.sweeps.plan import Ablation


def get_config(presets: str = "") -> Ablation:
    return Ablation(
        "Sync period",
        rows={f"p = {period}": {"sync.period": period} for period in range(1, 11)},
        columns=columns(presets, {"rmnist": turning(0, 30)}),
        metrics=["mean_accuracy", "sync_megabytes"],
    )
