"""Compares each column of a site's table with the source's, and mends what is unambiguous."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fruda_jax.data import mends
from fruda_jax.data.classes import listing
from fruda_jax.data.columns import spectra
from fruda_jax.data.columns.matching import Mismatch
from fruda_jax.data.comparison import (
    hypotheses,
    inputs,
    numbers,
    partners,
    two_units,
    unfamiliar,
    words,
)
from fruda_jax.data.comparison.joint import Joint, SiteFit
from fruda_jax.data.comparison.reference import Column
from fruda_jax.data.comparison.site_table import SiteTable
from fruda_jax.data.findings import Finding
from fruda_jax.data.mends import Mend

MORE_GAPS = 0.25  # the difference from the source's share of missing values that matters
MOSTLY = 0.75  # the share of zeros from which a column counts as a rare flag
MOST_UNITS = 8  # if more columns than this shift together, the instrument differs and not a unit


def check(table: SiteTable, mismatches: Sequence[Mismatch]) -> None:
    """Runs every check. A column that one check has questioned is skipped by the later ones."""
    columns = [c for c in table.columns.values() if c.name in table.places]
    measured = [c for c in columns if c.name not in table.levels]
    _check_spellings(table, mismatches)
    if table.joint and {*table.joint.names} <= table.places.keys():
        _check_whole(table, table.joint)
    for column in table.unsettled(measured):
        _check_gap_values(table, column)
    for column in table.unsettled([c for c in measured if c.is_coded]):
        is_reversed = bool(partners.slope_of(table, column)[0] < 0)
        table.settle(column, numbers.unseen_codes(table.known(column), column, is_reversed))
    for column in table.unsettled([c for c in measured if not c.is_coded]):
        if not table.mends.get(column.name, Mend()).rules():
            table.settle(column, two_units.fault(table.values(column.name), column, table.named))
    _check_units(table, [c for c in measured if not c.is_coded])
    for column in table.unsettled(columns):
        partners.check(table, column)
    strangers = [m.written for m in mismatches if m.kind == "stranger"]
    for column in columns:
        _check_gaps(table, column, strangers)
    unfamiliar.count(table, [c for c in measured if c.is_compact])


def _check_whole(table: SiteTable, joint: Joint) -> None:
    """Looks for swapped columns, flipped signs, and spectra on another scale.

    It runs before the checks of single numeric columns, since swapped columns would each seem
    to have a fault of their own.
    """
    values = np.stack([table.values(name) for name in joint.names], axis=1)
    bands = [name for name in spectra.bands([*table.places]) if name not in table.levels]
    fit, columns = SiteFit(joint, values), [table.column(name) for name in joint.names]
    # A rare flag's statistics all follow from its prevalence, which may differ at any site.
    has_zeros = [column.has_zeros for column in columns]
    is_free = fit.is_used & ((values == 0).mean(axis=0) * has_zeros < MOSTLY)
    free = np.flatnonzero(is_free & ~np.isin(joint.names, [*table.given])).tolist()
    telling = {at for at in free if columns[at].is_telling}
    winner = None if table.given.keys() & bands else hypotheses.transformed(joint, values, bands)
    coded = [at for at in free if columns[at].is_coded]
    if not (
        winner := winner or hypotheses.rearranged(fit, joint.names, free, telling, coded=coded)
    ):
        return
    if not table.may_mend:
        winner = winner._replace(is_clear=False)
    weights = {name: table.column(name).weight for name in winner.mends}
    name, weight = max(weights, key=weights.__getitem__), min(1.0, sum(weights.values()))
    found = Finding(name, hypotheses.message(table.site, winner, "the column"))
    if winner.is_clear:
        table.mends |= winner.mends
        table.rows = inputs.mended(table.raw, table.task, table.mends)
        table.findings.append(found)
    else:
        table.queried |= winner.mends.keys()
        table.findings.append(found._replace(is_open=True, rows=1.0, weight=weight))


def _check_gap_values(table: SiteTable, column: Column) -> None:
    given = table.given.get(column.name, Mend())
    if (given.scale, given.offset) == (1, 0):
        table.settle(column, numbers.gap_values(table.known(column), column))
        return
    unscaled = {column.name: replace(given, scale=1.0, offset=0.0)}
    values = inputs.mended(table.raw, table.task, unscaled)[:, table.places[column.name].start]
    table.settle(column, numbers.gap_values(values[~np.isnan(values)].astype(float), None))


def _check_spellings(table: SiteTable, mismatches: Sequence[Mismatch]) -> None:
    renamed = [mismatch for mismatch in mismatches if mismatch.kind == "heading"]
    for mismatch in renamed[:MOST_UNITS]:
        more = len(renamed) - MOST_UNITS if mismatch is renamed[:MOST_UNITS][-1] else 0
        others = f" Another {more:,} are also read from columns with similar headings." * (more > 0)
        table.note(
            mismatch.column, f"it is read from this site's column '{mismatch.written}'.{others}"
        )
    for mismatch in (mismatch for mismatch in mismatches if mismatch.kind == "bands"):
        table.findings.append(Finding(None, f"{table.site}: {mismatch.written}."))
    for name, levels in table.levels.items():
        unseen = {m.written: m.share for m in mismatches if (m.kind, m.column) == ("value", name)}
        if unseen and not table.given.get(name, Mend()).keep:
            shares = np.nan_to_num(table.rows[:, table.places[name]]).mean(axis=0)
            absent = [level for level, share in zip(levels, shares, strict=True) if not share]
            for fault in words.other_spellings(unseen, absent):
                table.settle(table.column(name), fault)


def _check_units(table: SiteTable, columns: list[Column]) -> None:
    faults = [(c, numbers.other_unit(table.known(c), c)) for c in table.unsettled(columns)]
    found = [(column, fault) for column, fault in faults if fault]
    # Many columns that shift together mean another instrument, which is left to the adaptation.
    gaps = {column.name: numbers.apartness(table.known(column), column) for column in columns}
    moved = sum(gap > numbers.APART / 2 for gap in gaps.values())
    disjoint = [name for name, gap in gaps.items() if gap >= numbers.DISJOINT]
    is_instrument = moved > MOST_UNITS or len(found) > max(1, len(columns) / 2)
    left = []
    for column, fault in sorted(found, key=lambda pair: -pair[0].weight):
        stands_out = disjoint == [column.name] or (fault.mend and moved <= MOST_UNITS)
        if fault.is_named or stands_out or not is_instrument:
            table.settle(column, fault)
        else:
            left.append(column.name)
    if left:
        table.note(
            left[0],
            f"many columns have shifted together, of which the most important are "
            f"{listing(left, 5)}. This suggests another instrument and not another unit, so the "
            "shift is left to the adaptation.",
        )


def _check_gaps(table: SiteTable, column: Column, strangers: list[str]) -> None:
    name, share = column.name, float(np.isnan(table.values(column.name)).mean())
    is_marked = name in table.task.marked_gaps
    if is_marked and abs(share - column.gaps) > MORE_GAPS:
        table.unmarked[name] = column.gaps
    elif share - column.gaps <= MORE_GAPS:
        return
    if not column.is_telling or name in table.queried:
        return
    evidence = f"{share:.0%} of its values are missing, against {column.gaps:.0%} at the source"
    loss = {"rows": 1.0 if is_marked else share - column.gaps, "weight": column.weight}
    if share == 1 and strangers and name not in table.given:
        likeliest = mends.escaped(words.likeliest_heading(name, strangers))
        table.note(
            name,
            "it is missing here, but is an important predictor at the source. If this site has it "
            f"under one of the headings {listing(strangers)}, set "
            f"{mends.flag(table.site, name, f'from {likeliest}')} with the right heading. If this "
            f"site lacks it, set {mends.flag(table.site, name, 'keep')}",
            is_open=True,
            **loss,
        )
    else:
        table.note(
            name,
            f"{evidence}, where it is an important predictor. Expect worse predictions here.",
            **loss,
        )
