"""Compares a site's data with the source's coarse statistics. docs/differences.md has the rules.

described   on the source's node, once: the task, with those statistics
compared    on every node: what differs, and the task with this site's mends
mended      the model's inputs from samples as they were read, for training and for new files
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import PurePath
from typing import Any, NamedTuple

import numpy as np

from fruda_jax.data import mends
from fruda_jax.data.classes import listing, name_key
from fruda_jax.data.columns import spectra
from fruda_jax.data.columns.matching import Mismatch
from fruda_jax.data.comparison import channels, inputs, numbers, series, source, table
from fruda_jax.data.comparison.inputs import as_read
from fruda_jax.data.comparison.reference import Reference
from fruda_jax.data.comparison.site_table import SiteTable
from fruda_jax.data.domain import Samples, Task
from fruda_jax.data.findings import Finding
from fruda_jax.data.layout.names import finder
from fruda_jax.data.mends import Mends
from fruda_jax.data.part import Part, part_of
from fruda_jax.data.rows import Subset
from fruda_jax.data.settings import DataSettings
from fruda_jax.runtime.errors import UserError

__all__ = ["Compared", "as_read", "compared", "described", "given_mends", "mended", "with_mends"]

# The most rows and values that are compared. A wide table gets fewer rows, since among thousands of
# columns no single one matters much.
MOST_ROWS, MOST_VALUES = 4096, 2**19
MOST_NAMED = 40  # the most odd rows that a message lists


class Compared(NamedTuple):
    mends: Mends
    findings: list[Finding]
    unfamiliar: float = 0.0  # the share of the rows that lie far from every class
    # Missingness indicators that are uninformative here, and the constant that each takes.
    unmarked: dict[str, float] | None = None


def with_mends(task: Task, own: Mends) -> Task:
    return task.at_site({"mends": mends.stored(own)}) if own else task


def given_mends(site: str, task: Task, settings: DataSettings, apart: Sequence[str] = ()) -> Mends:
    """What data.mends says of this site, under the source's names for the columns.

    The columns that are `apart` are no inputs, and are mended elsewhere.
    """
    own, is_apart = mends.parsed(settings.mends).get(site, {}), finder(apart)
    if not (given := {column: mend for column, mend in own.items() if is_apart(column) is None}):
        return {}
    names = list(inputs.places(task)) if task.frontend == "table" else []
    names += [series.RATE, *channels.names(task)] if task.frontend == "series" else []
    find, levels, found = finder(names), inputs.levels(task), Mends()
    if mends.EVERY_BAND in given and mends.EVERY_BAND not in names:
        every = given.pop(mends.EVERY_BAND)
        numbers_of_table = [name for name in names if name not in levels and name != series.RATE]
        given = dict.fromkeys(spectra.bands(names) or numbers_of_table, every) | given
    for column, mend in given.items():
        if (at := find(column)) is None or (other := find(mend.swap or column)) is None:
            raise UserError(
                f"data.mends names '{column if at is None else mend.swap}' at {site}, but the "
                f"model has no such column. Its columns are: {listing(names)}."
            )
        if mend.swap and (names[at] in levels or names[at] == series.RATE == names[0]):
            raise UserError(
                f"data.mends swaps '{column}', but only columns of numbers and the channels of a "
                "series can be swapped. To swap two categorical columns, use the rule "
                "`from HEADING` on each of them."
            )
        if inputs.score_places(task) and mend != mends.Mend(mend.heading, keep=mend.keep):
            raise UserError(
                f"data.mends changes '{column}', but that cannot change the scores that your own "
                "model has already computed. Correct the file, and compute the scores again. With "
                "data.score_column, only the rules `from` and `keep` can be given."
            )
        known = {"", *map(name_key, levels.get(names[at], ()))}
        for new in mend.values.values():
            if name_key(new) not in known and (names[at] in levels or not mends.is_number(new)):
                meant = (
                    f"one of {listing(levels[names[at]])}" if names[at] in levels else "a number"
                )
                raise UserError(
                    f"data.mends turns a value of '{column}' into '{new}', which the column cannot "
                    f"hold. Give {meant}, or gap for a missing value."
                )
        if task.frontend == "series" and not at and not 0.01 <= mend.scale <= 100:
            raise UserError(
                "data.mends must multiply the sampling rate by a factor from 0.01 to 100."
            )
        found[names[at]] = replace(mend, swap=names[other] * (other != at))
    return found


def described(task: Task, samples: Samples, labels: np.ndarray, given: Mends) -> tuple[Task, Mends]:
    """Returns the task with the source's statistics added, and the source's own mends.

    `samples` are the source's labelled samples, in random order.
    """
    if task.frontend == "series":
        reference = series.describe(series.mended(samples, with_mends(task, given)), labels, task)
        return task.at_site({"reference": reference.stored()}), given
    raw, own, categories = _first_rows(samples, task), dict(given), inputs.levels(task)
    # Scores are zeroed, as they derive from the other columns.
    raw = raw * ~np.isin(np.arange(raw.shape[1]), inputs.score_places(task))
    # Only a column with a large value or a negative integer can hold a missing-value code.
    is_wild = (np.abs(raw) >= 77).any(axis=0) | ((raw < 0) & (raw % 1 == 0)).any(axis=0)
    is_wild &= not task.has_codebook  # a codebook lists such codes itself
    for name, place in inputs.places(task).items():
        values = raw[:, place.start].astype(float)
        if is_wild[place.start] and name not in given and name not in categories:
            fault = numbers.gap_values(values[~np.isnan(values)], None)
            own |= {name: fault.mend} if fault and fault.mend else {}
    rows = inputs.within(inputs.mended(raw, task, own), inputs.plausible_ranges(task))
    reference, marked = source.describe(rows, labels[: len(rows)], task)
    return inputs.with_gap_marks(task.at_site({"reference": reference.stored()}), marked), own


def compared(site: str, part: Part, task: Task, given: Mends, recorded: Sequence[Any]) -> Compared:
    """Compares a site's samples with the source's statistics, and returns the mends and findings.

    `recorded` holds what was noted while the samples were read, such as mismatched headings.
    """
    order = part.shuffled_rows(0, "comparison")
    samples = Subset(part.samples, order)
    is_declared_series = task.frontend == "series" and task.has_codebook
    if (reference := Reference.of(task)) is None or is_declared_series:
        return Compared(given, [])
    if task.frontend == "series":
        of_rate, findings = (
            ({}, []) if series.RATE in given else series.compare(site, samples, reference)
        )
        steady = series.mended(samples, with_mends(task, given | of_rate))
        of_channels, more = channels.compare(site, steady, task, reference, given)
        return Compared(given | of_rate | of_channels, findings + more)
    mismatches = [Mismatch(*entry) for entry in recorded if not isinstance(entry, str)]
    own = [m for m in dict.fromkeys(mismatches) if name_key(m.site) in ("", name_key(site))]
    rows, names = _first_rows(samples, task), _namer(part, order)
    comparison = SiteTable(site, rows, names, task, reference, given)
    table.check(comparison, own)
    findings = [*comparison.findings, *source.findings(reference)]
    return Compared(comparison.mends, findings, comparison.unfamiliar, comparison.unmarked)


def mended(part: Part, task: Task) -> Part:
    """The part with the task's mends applied. A table's missing values are not yet imputed."""
    if task.frontend == "table":
        return replace(part, samples=inputs.with_gaps(part.samples, task))
    if task.frontend != "series" or (samples := series.mended(part.samples, task)) is part.samples:
        return part
    return replace(part, samples=samples, digests=part_of(samples).digests)  # the cache's keys


def _namer(part: Part, order: np.ndarray) -> Callable[[np.ndarray], str]:
    """A function that lists the rows that a mask marks. The mask covers the start of `order`."""

    def named(is_meant: np.ndarray) -> str:
        rows = np.sort(order[np.flatnonzero(is_meant)])
        names = (part.names[rows] if part.names else rows).astype(str).tolist()
        files, _, numbers = zip(
            *(PurePath(name).name.rpartition(":") for name in names), strict=True
        )
        if len({*files}) > 1:
            return listing([PurePath(name).name for name in names], MOST_NAMED)
        return listing(numbers, MOST_NAMED) + (
            f" of {files[0]}" if files[0] else " (counted from 0)"
        )

    return named


def _first_rows(samples: Samples, task: Task) -> np.ndarray:
    most = np.clip(MOST_VALUES // task.shape[0], 48, MOST_ROWS)
    return samples[np.arange(min(len(samples), most))]
