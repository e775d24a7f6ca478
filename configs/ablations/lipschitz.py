"""The Lipschitz constraint on and off, and how well the OCS bound then ranks the true errors."""

from fruda_jax.sweeps.columns import columns, turning
from fruda_jax.sweeps.plan import Ablation

OCS = {"selection.method": "ocs", "selection.shortlist": 0}
ROWS = {
    f"limit {limit or 'off'}, {scope}'s constant": {
        "lipschitz.limit": float(limit),
        "lipschitz.scope": scope,
    }
    for limit, scope in ((2.3, "network"), (4, "network"), (0, "network"), (0, "classifier"))
}


def get_config(presets: str = "") -> Ablation:
    return Ablation(
        "The Lipschitz constraint",
        {name: row | OCS for name, row in ROWS.items()},
        columns(presets, {"rmnist": turning(0, 30, 330, 60, 300)}),
        metrics=["mean_accuracy", "bound_rank_correlation"],
    )
