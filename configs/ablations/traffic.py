"""Compares sync methods by accuracy and bytes sent, for one 30-degree hop on the same networks.

The first two rows send features.
"""

from fruda_jax.sweeps.columns import columns, turning
from fruda_jax.sweeps.plan import Ablation

ROWS = {
    "FADA*": {"sync.method": "fada"},
    "feature sharing": {"sync.method": "features"},
    "p = 1, float32": {"sync.period": 1, "sync.codec": "float32"},
    **{
        f"p = 4, {codec}": {"sync.period": 4, "sync.codec": codec}
        for codec in ("float32", "float16", "int8", "int4")
    },
    "p = 8, int4": {"sync.period": 8, "sync.codec": "int4"},
}


def get_config(presets: str = "") -> Ablation:
    return Ablation(
        "Accuracy against bytes",
        ROWS,
        columns(presets, {"rmnist": turning(0, 30)}),
        metrics=["mean_accuracy", "sync_megabytes", "total_megabytes"],
    )
