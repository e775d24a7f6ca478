"""An ablation: a grid of rows and columns, each cell of which is run once for every seed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any, NamedTuple

from fruda_jax.config import plugins
from fruda_jax.config.loading import did_you_mean
from fruda_jax.config.request import Request
from fruda_jax.config.retired import note_retired
from fruda_jax.config.schema import Settings
from fruda_jax.runtime.errors import UserError

Overrides = Mapping[str, Any]


class Column(NamedTuple):
    config: str  # as --config takes it
    overrides: Overrides = MappingProxyType({})


@dataclass(frozen=True)
class Ablation:
    title: str
    rows: Mapping[str, Overrides]
    columns: Mapping[str, Column]
    metrics: Sequence[str] = ("mean_accuracy",)  # names in sweeps.tables.METRICS
    # The paper's figures for the first metric, by row and column.
    published: Mapping[tuple[str, str], float] = field(default_factory=dict)
    seeds: Sequence[int] = (0, 1, 2)
    pick: bool = False  # as --pick


class Run(NamedTuple):
    row: str
    column: str
    request: Request
    settings: Settings  # those of a new run; a stored run keeps its own

    @property
    def label(self) -> str:
        return f"{self.row} / {self.column} / seed {self.settings.seed}"


def runs_of(
    ablation: Ablation, seeds: Sequence[int], columns: Sequence[str], overrides: Overrides
) -> list[Run]:
    """An ablation's runs, one for each seed, column and row.

    Every config is checked before any run starts. What a row varies is never overridden.
    """
    for name in columns:
        if name not in ablation.columns:
            raise UserError(
                f"there is no column '{name}'.{did_you_mean(name, ablation.columns)} "
                f"The ablation's columns are: {', '.join(ablation.columns)}."
            )
    if "seed" in overrides:
        raise UserError("a sweep sets the seed itself. Use --seeds=0,1,2.")
    runs = []
    for seed in seeds:
        for column in columns:
            config, common = ablation.columns[column]
            for row, varied in ablation.rows.items():
                request = Request.of(config, {**common, **overrides, **varied, "seed": seed})
                plugins.digests(request.values)  # raises if a file of the user's code is missing
                runs.append(Run(row, column, request, request.settings()))
    note_retired(field for run in runs for field in run.request.given)
    return runs
