"""Imputes missing values with each column's mean at the site, which leaves that mean unchanged."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from fruda_jax.data.classes import listing
from fruda_jax.data.columns.schema import Schema
from fruda_jax.data.domain import FEWEST_SAMPLES, Samples, Task
from fruda_jax.data.rows import Mapped, each_batch

# The widest table whose constant columns are reported. Among thousands of counts, some are always
# constant.
_MOST_COLUMNS_REPORTED = 200


class GapCounts(NamedTuple):
    rows: int
    values: np.ndarray  # each column's number of non-missing values
    sums: np.ndarray
    usual: np.ndarray  # one value from each column
    unusual: np.ndarray  # how many of each column's values differ from `usual`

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
    """Each input's fill for NaN: the mean for a column, and 1 for a missingness indicator.

    An indicator in `unmarked` is uninformative at this site, so every row gets its mean at the
    source.
    """
    means, marks = found.fills(task.preprocessing.get("fills", 0.0)), task.marked_gaps
    return means[: len(means) - len(marks)] + [unmarked.get(name, 1.0) for name in marks]


def filled(samples: Samples, found: GapCounts, task: Task) -> Samples:
    if (found.values == found.rows).all() and not task.preprocessing.get("unmarked"):
        return samples
    return Mapped(samples, lambda batch: filled_rows(batch, task))


def filled_rows(rows: Any, task: Task, xp: Any = np) -> Any:
    """Replaces missing values with the task's fills. `xp` is NumPy, or JAX's for an export."""
    is_unmarked = np.isin(task.marked_gaps, task.preprocessing.get("unmarked", []))
    always = np.append(np.zeros(rows.shape[1] - len(is_unmarked), bool), is_unmarked)
    values = np.array(task.preprocessing.get("fills", [0.0]), np.float32)
    return xp.where(xp.isnan(rows) | always, values, rows)


def report(found: GapCounts, task: Task, who: str, is_site: bool) -> None:
    """Warns of absent columns, imputed values, unseen categories and constant columns.

    Constant columns are reported for a whole site, but not for a few new rows.
    """
    schema, start, width = Schema.of(task), 0, task.width_as_read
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
            "%s: %s missing values are filled with their columns' means: %s.",
            who,
            f"{sum(gaps.values()):,}",
            where,
        )
    # A codebook's reader has already reported these cells.
    if unknown and not task.has_codebook:
        warn(
            "%s: values that are rare or unseen at the source count as 'other': %s.",
            who,
            listing(unknown),
        )
    if constant and is_site and len(names) <= _MOST_COLUMNS_REPORTED:
        warn("%s: columns that are constant here: %s.", who, listing(constant))
