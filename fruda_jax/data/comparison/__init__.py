"""Compares a site's data with the source's coarse statistics. docs/differences.md has the rules.

described   on the source's node, once: the task, with those statistics
compared    on every node: what differs, and the task with this site's mends
mended      the model's inputs from samples as they were read, for training and for new files
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fruda_jax.data import mends
from fruda_jax.data.classes import listing, name_key
from fruda_jax.data.columns.matching import Mismatch
from fruda_jax.data.comparison import inputs, numbers, series, source, table
from fruda_jax.data.comparison.inputs import as_read
from fruda_jax.data.comparison.reference import Reference
from fruda_jax.data.domain import Samples, Task
from fruda_jax.data.findings import Finding
from fruda_jax.data.layout.names import finder
from fruda_jax.data.mends import Mends
from fruda_jax.data.part import Part, part_of
from fruda_jax.data.settings import DataSettings
from fruda_jax.runtime.errors import UserError

__all__ = ["Compared", "as_read", "compared", "described", "given_mends", "mended", "with_mends"]

MOST_ROWS, MOST_VALUES = 4096, 2**19  # among thousands of columns, no one column matters much


class Compared(NamedTuple):
    mends: Mends
    findings: list[Finding]
    unfamiliar: float = 0.0  # the share of the rows that lie far from every class
    unmarked: dict[str, float] | None = None  # gap marks that tell nothing here, and their values


def with_mends(task: Task, own: Mends) -> Task:
    return task.at_site({"mends": mends.stored(own)}) if own else task


def given_mends(site: str, task: Task, settings: DataSettings) -> Mends:
    """What data.mends says of this site, under the source's names for the columns."""
    if not (given := mends.parsed(settings.mends).get(site)):
        return {}
    names = {"table": list(inputs.places(task)), "series": [series.RATE]}.get(task.frontend, [])
    find, levels, found = finder(names), inputs.levels(task), {}
    for column, mend in given.items():
        if (at := find(column)) is None:
            raise UserError(
                f"data.mends names '{column}' at {site}. The model's columns are: {listing(names)}."
            )
        if inputs.score_places(task) and mend != mends.Mend(mend.heading, keep=mend.keep):
            raise UserError(
                f"data.mends changes '{column}', which cannot change your own model's scores. Mend "
                "the file, and compute them again. Only `from` and `keep` can be given."
            )
        known = {"", *map(name_key, levels.get(names[at], ()))}
        for new in mend.values.values():
            if name_key(new) not in known and (names[at] in levels or not mends.is_number(new)):
                meant = (
                    f"one of {listing(levels[names[at]])}" if names[at] in levels else "a number"
                )
                raise UserError(f"data.mends turns '{column}' into '{new}'. Give {meant}, or gap.")
        if task.frontend == "series" and not 0.01 <= mend.scale <= 100:
            raise UserError("data.mends must multiply the rate by a factor from 0.01 to 100.")
        found[names[at]] = mend
    return found


def described(task: Task, samples: Samples, labels: np.ndarray, given: Mends) -> tuple[Task, Mends]:
    """From the source's labelled samples, in random order. Also returns the source's own mends."""
    if task.frontend == "series":
        reference = series.describe(series.resampled(samples, with_mends(task, given)), labels)
        return task.at_site({"reference": reference.stored()}), given
    raw, own, categories = _first_rows(samples, task), dict(given), inputs.levels(task)
    raw = raw * ~np.isin(np.arange(raw.shape[1]), inputs.score_places(task))  # they follow the rest
    # Only a column with a wild or a negative value can hold a mark for gaps.
    is_wild = (np.abs(raw) >= 77).any(axis=0) | ((raw < 0) & (raw % 1 == 0)).any(axis=0)
    for name, place in inputs.places(task).items():
        values = raw[:, place.start].astype(float)
        if is_wild[place.start] and name not in given and name not in categories:
            fault = numbers.gap_values(values[~np.isnan(values)], None)
            own |= {name: fault.mend} if fault and fault.mend else {}
    rows = inputs.mended(raw, task, own)
    reference, marked = source.describe(rows, labels[: len(rows)], task)
    return inputs.with_gap_marks(task.at_site({"reference": reference.stored()}), marked), own


def compared(
    site: str, samples: Samples, task: Task, given: Mends, recorded: Sequence[Any]
) -> Compared:
    """`samples` are in random order, and `recorded` is what reading them brought to light."""
    if (reference := Reference.of(task)) is None:
        return Compared(given, [])
    if task.frontend == "series":
        return Compared(given, []) if given else Compared(*series.compare(site, samples, reference))
    mismatches = [Mismatch(*entry) for entry in recorded if not isinstance(entry, str)]
    own = [m for m in dict.fromkeys(mismatches) if name_key(m.site) in ("", name_key(site))]
    comparison = table.Comparison(site, _first_rows(samples, task), task, reference, given)
    comparison.run(own)
    findings = [*comparison.findings, *table.of_source(reference)]
    return Compared(comparison.mends, findings, comparison.unfamiliar, comparison.unmarked)


def mended(part: Part, task: Task) -> Part:
    """By the mends in the task. A table's gaps are still to be filled."""
    if task.frontend == "table":
        return replace(part, samples=inputs.with_gaps(part.samples, task))
    if (
        task.frontend != "series"
        or (samples := series.resampled(part.samples, task)) is part.samples
    ):
        return part
    return replace(part, samples=samples, digests=part_of(samples).digests)  # the cache's keys


def _first_rows(samples: Samples, task: Task) -> np.ndarray:
    most = np.clip(MOST_VALUES // task.shape[0], 48, MOST_ROWS)
    return samples[np.arange(min(len(samples), most))]
