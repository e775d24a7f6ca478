"""The columns that the shipped ablations share."""

from collections.abc import Mapping

from fruda_jax.config.loading import chosen_presets
from fruda_jax.sweeps.plan import Column, Overrides

SIZES: dict[str, Overrides] = {
    "small": {
        "model.width": 8,
        "source.steps": 3000,
        "adapt.steps": 384,
        "selection.critic_steps": 100,
        "data.test_size": 2000,
    },
    "quick": {"model.width": 4, "source.steps": 300, "adapt.steps": 64, "data.bundled": True},
}
# With no self-training a hop needs more steps, and the Lipschitz limit suits one width alone.
SMALL_PAPER: Overrides = {
    "adapt.steps": 1536,
    "selection.critic_steps": 100,
    "data.test_size": 2000,
}


def columns(presets: str, wanted: Mapping[str, Column]) -> dict[str, Column]:
    """An ablation's columns, with the chosen presets applied.

    `paper` makes every column the published algorithm; `small` and `quick` shrink the runs.
    """
    names = chosen_presets(presets, ["paper", *SIZES])
    sizes = SIZES | {"small": SMALL_PAPER} if "paper" in names else SIZES
    size = {key: value for name in names for key, value in sizes.get(name, {}).items()}
    made = {}
    for name, (config, overrides) in wanted.items():
        file, _, own = config.partition(":")
        made[name] = Column(f"{file}:{own},{'paper' * ('paper' in names)}", {**overrides, **size})
    return made


def turning(*angles: int) -> Column:
    return Column("rmnist", {"domains": ",".join(map(str, angles))})
