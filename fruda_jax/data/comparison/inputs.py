"""Locates a table's columns among the model's inputs, and turns rows as read into those inputs."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from fruda_jax.data import mends
from fruda_jax.data.classes import listing
from fruda_jax.data.codebook import table_schema
from fruda_jax.data.columns.schema import Schema
from fruda_jax.data.domain import Samples, Task
from fruda_jax.data.mends import Mend, Mends
from fruda_jax.data.problems import note
from fruda_jax.data.rows import Mapped, each_batch

GAP_MARK = "=(gap)"


def with_gap_marks(task: Task, columns: list[str]) -> Task:
    if not columns:
        return task
    added: dict[str, Any] = {"marked_gaps": columns}
    if names := task.preprocessing.get("columns"):
        added["columns"] = [*names, *(column + GAP_MARK for column in columns)]
    return replace(task.at_site(added), shape=(task.shape[0] + len(columns),))


def as_read(task: Task) -> Task:
    """The task reduced to what reading a file depends on.

    Of the mends, only those to headings and to text values remain.
    """
    if "reference" not in task.preprocessing and "mends" not in task.preprocessing:
        return task
    steps = {k: v for k, v in task.preprocessing.items() if k not in ("reference", "marked_gaps")}
    spellings = {
        column: Mend(mend.heading, mend.values)
        for column, mend in mends.of_task(steps).items()
        if mend.heading or mend.values
    }
    steps.pop("mends", None)
    steps |= {"mends": mends.stored(spellings)} if spellings else {}
    width = task.width_as_read
    if "columns" in steps:
        steps["columns"] = steps["columns"][:width]
    return replace(task, shape=(width,), preprocessing=steps)


def places(task: Task) -> dict[str, slice]:
    """Each column's slice of the model's inputs. A category has one input for each level."""
    if not (schema := Schema.of(task)):
        width = task.width_as_read
        return {str(at + 1): slice(at, at + 1) for at in range(width)}
    found, start = {}, 0
    for name in schema.features:
        found[name] = slice(start, start := start + len(schema.levels.get(name, [name])))
    return found


def score_places(task: Task) -> list[int]:
    """The positions of the inputs that hold the scores of the user's own model, in class order."""
    if not (names := task.preprocessing.get("table", {}).get("scores")):
        return []
    where = places(task)
    return [where[name].start for name in names]


def levels(task: Task) -> Mapping[str, list[str]]:
    return schema.levels if (schema := Schema.of(task)) else {}


def mended(rows: Any, task: Task, own: Mends, xp: Any = np) -> Any:
    """Applies mends to rows as they were read. `xp` is NumPy, or JAX's for an export."""
    where, categories = places(task), levels(task)
    pieces, start = [], 0
    for name in sorted(own, key=lambda name: where[name].start):
        mend = own[name]
        values = rows[:, where[mend.swap or name]]
        if name not in categories:  # a category's values are mended as text
            values = mend.of_numbers(values, xp)
        pieces += [rows[:, start : where[name].start], values * np.nan if mend.ignore else values]
        start = where[name].stop
    return xp.concatenate([*pieces, rows[:, start:]], axis=1) if pieces else rows


def plausible_ranges(task: Task) -> np.ndarray | None:
    """The codebook's minimum and maximum for each input, of shape (2, inputs as read).

    Returns None if no column has a range.
    """
    if task.frontend != "table" or not (codebook := table_schema.of_task(task)):
        return None
    where, scores = places(task), score_places(task)
    found = np.tile([[-np.inf], [np.inf]], max(place.stop for place in where.values()))
    for name, place in where.items():
        if (field := codebook.by_name[name]).is_number and place.start not in scores:
            limits = field.minimum, field.maximum
            for end, limit in enumerate(limits):
                found[end, place.start] = found[end, place.start] if limit is None else limit
    return found.astype(np.float32) if np.isfinite(found).any() else None


def within(rows: Any, ranges: np.ndarray | None, xp: Any = np) -> Any:
    """The mended rows, with NaN for each value outside its plausible range."""
    if ranges is None:
        return rows
    return xp.where((rows < ranges[0]) | (rows > ranges[1]), np.float32("nan"), rows)


def with_marks(rows: Any, task: Task, xp: Any = np) -> Any:
    """Appends a missingness indicator for each column in `task.marked_gaps`.

    The indicator is 0 where the value is present and NaN where it is missing, so that imputation
    decides what the model sees there.
    """
    where = places(task)
    starts = (where[name].start for name in task.marked_gaps)
    return xp.concatenate([rows, *(0 * rows[:, at : at + 1] for at in starts)], axis=1)


def with_gaps(samples: Samples, task: Task) -> Samples:
    """Turns rows as they were read into the model's inputs, with missing values not yet imputed."""
    if own := mends.of_task(task.preprocessing):
        samples = Mapped(samples, lambda rows: mended(rows, task, own))
    if (ranges := plausible_ranges(task)) is not None:
        _report_implausible(samples, task, ranges)
        samples = Mapped(samples, lambda rows: within(rows, ranges))
    return Mapped(samples, lambda rows: with_marks(rows, task)) if task.marked_gaps else samples


def _report_implausible(samples: Samples, task: Task, ranges: np.ndarray) -> None:
    counts = np.zeros(ranges.shape[1], int)
    for rows in each_batch(samples) if len(samples) else ():
        counts += ((rows < ranges[0]) | (rows > ranges[1])).sum(axis=0)
    found = {name: counts[place.start] for name, place in places(task).items()}
    if said := [
        f"{name} ({count:,} of {len(samples):,})" for name, count in found.items() if count
    ]:
        note(
            f"Values outside the codebook's ranges are read as missing: {listing(said)}. If a "
            "column is in another unit, convert it with data.mends."
        )


def fills_as_written(task: Task) -> list[float]:
    """The imputation values as the site's files would hold them, before its mends."""
    fills, where = list(task.preprocessing["fills"]), places(task)
    written = list(fills)
    for name, mend in mends.of_task(task.preprocessing).items():
        if name not in levels(task):
            written[where[mend.swap or name].start] = mend.as_written(fills[where[name].start])
    return written
