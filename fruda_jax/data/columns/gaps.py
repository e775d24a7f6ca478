"""Fills a table's gaps with each column's mean at that site, which so stays where it was."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from fruda_jax.data.classes import listing
from fruda_jax.data.columns.schema import Schema
from fruda_jax.data.domain import FEWEST_SAMPLES, Samples, Task
from fruda_jax.data.rows import Mapped, each_batch

_MOST_COLUMNS_REPORTED = 200  # among thousands of counts, some are always constant


class GapCounts(NamedTuple):
    rows: int
    values: np.ndarray  # how many each column has
    sums: np.ndarray
    usual: np.ndarray  # one of its values
    unusual: np.ndarray  # how many differ from that

    def fills(self, otherwise: Sequence[float] | float) -> list[float]:
        means = np.where(self.values >= FEWEST_SAMPLES, self.sums / self.values.clip(1), otherwise)
        return [float(f"{mean:.7g}") for mean in means]


def count_gaps(samples: Samples) -> GapCounts:
    values = sums = unusual = usual = None
    for batch in each_batch(samples):
        is_value = ~np.isnan(batch)
        if usual is None:
            values, sums, unusual = np.zeros((3, batch.shape[1]))
            usual = np.full(batch.shape[1], np.nan)
        if len(new := np.flatnonzero(np.isnan(usual))):
            usual[new] = np.fmax.reduce(batch[:, new], axis=0)
        values = values + is_value.sum(axis=0)
        sums = sums + batch.sum(axis=0, dtype=float, where=is_value)
        unusual = unusual + (is_value & (batch != usual)).sum(axis=0)
    return GapCounts(len(samples), *map(np.asarray, (values, sums, usual, unusual)))


def fills(found: GapCounts, task: Task, unmarked: Mapping[str, float]) -> list[float]:
    """A gap's mark is 1. Where gaps tell nothing, every row has the mark's mean at the source."""
    means, marks = found.fills(task.preprocessing.get("fills", 0.0)), task.marked_gaps
    return means[: len(means) - len(marks)] + [unmarked.get(name, 1.0) for name in marks]


def filled(samples: Samples, found: GapCounts, task: Task) -> Samples:
    if (found.values == found.rows).all() and not task.preprocessing.get("unmarked"):
        return samples
    return Mapped(samples, lambda batch: filled_rows(batch, task))


def filled_rows(rows: Any, task: Task, xp: Any = np) -> Any:
    """`xp` is NumPy, or JAX's for an export."""
    is_unmarked = np.isin(task.marked_gaps, task.preprocessing.get("unmarked", []))
    always = np.append(np.zeros(rows.shape[1] - len(is_unmarked), bool), is_unmarked)
    values = np.array(task.preprocessing.get("fills", [0.0]), np.float32)
    return xp.where(xp.isnan(rows) | always, values, rows)


def report(found: GapCounts, task: Task, who: str, is_site: bool) -> None:
    """A constant column is worth a word at a site, but not among a few new rows."""
    schema, start, width = Schema.of(task), 0, len(found.values) - len(task.marked_gaps)
    names = schema.features if schema else [str(at + 1) for at in range(width)]
    absent, gaps, constant, unknown = [], {}, [], []
    for name in names:
        levels = schema.levels.get(name, ()) if schema else ()
        own = slice(start, start := start + max(1, len(levels)))
        count = int(found.values[own][0])
        if not count:
            absent.append(name)
            continue
        if count < found.rows:
            gaps[name] = found.rows - count
        if levels and (rare := count - round(found.sums[own].sum())):
            unknown.append(f"{name} ({rare:,})")
        elif count >= FEWEST_SAMPLES and not found.unusual[own].any():
            constant.append(name)
    warn = logging.getLogger("fruda_jax").warning
    if absent:
        warn("%s: columns that are missing or empty are filled in: %s.", who, listing(absent))
    if gaps:
        where = listing([f"{name} ({count:,})" for name, count in gaps.items()])
        warn(
            "%s: %s gaps are filled with their columns' means: %s.",
            who,
            f"{sum(gaps.values()):,}",
            where,
        )
    if unknown and "codebook" not in task.preprocessing:  # which has said so, with the cells
        warn(
            "%s: values that are rare or unseen at the source count as 'other': %s.",
            who,
            listing(unknown),
        )
    if constant and is_site and len(names) <= _MOST_COLUMNS_REPORTED:
        warn("%s: columns that are constant here: %s.", who, listing(constant))
