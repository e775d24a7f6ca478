"""Model selection among a sweep's runs, by the label-free estimate or by target labels."""

import collections
from collections.abc import Sequence
from typing import NamedTuple

from fruda_jax.runs.results import Results, is_regression
from fruda_jax.sweeps.plan import Run

WITHOUT_LABELS, WITH_LABELS, COST = (
    "picked without target labels",
    "picked with target labels",
    "cost of picking without them",
)


class Pick(NamedTuple):
    row: str
    results: Results


def picks(outcomes: Sequence[tuple[Run, Results | None]], by_labels: bool) -> list[Pick | None]:
    """For each seed of one column, the best of its finished runs. The first of equal ones wins."""
    seeds: dict[int, list[tuple[float, Pick]]] = {}
    for run, results in outcomes:
        rivals = seeds.setdefault(run.settings.seed, [])
        if results and (merit := _merit(results, by_labels)) is not None:
            rivals.append((merit, Pick(run.row, results)))
    return [max(own, key=lambda pair: pair[0])[1] if own else None for own in seeds.values()]


def tally(made: Sequence[Pick | None]) -> str:
    """How often each row was picked, as in "MCC (2), SHOT (1)"."""
    counts = collections.Counter(pick.row for pick in made if pick)
    return ", ".join(f"{row} ({count})" for row, count in counts.most_common())


def _merit(results: Results, by_labels: bool) -> float | None:
    name, sign = ("rmse", -1) if is_regression(results) else ("accuracy", 1)
    value = results.get(f"mean_{name}" if by_labels else f"mean_expected_{name}")
    return None if value is None else sign * value
