"""Compares each column of a site's table with the source's, and mends what is unambiguous."""

import math
import shlex
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fruda_jax.data import mends
from fruda_jax.data.classes import listing
from fruda_jax.data.columns import spectra
from fruda_jax.data.columns.matching import Mismatch
from fruda_jax.data.comparison import hypotheses, inputs, numbers, two_units, words
from fruda_jax.data.comparison.joint import Joint, SiteFit
from fruda_jax.data.comparison.numbers import Fault
from fruda_jax.data.comparison.reference import Column, Reference, correlation, text
from fruda_jax.data.domain import Task
from fruda_jax.data.findings import Finding
from fruda_jax.data.mends import Mend, Mends

MORE_GAPS = 0.25  # the difference from the source's share of missing values that matters
MOSTLY = 0.75  # the share of zeros from which a column counts as a rare flag
MOST_UNITS = 8  # if more columns than this shift together, the instrument differs and not a unit
# A smaller share of far values may be plain outliers.
FEW_UNFAMILIAR = 0.05
# The share of the columns, or of their weight, in which an unfamiliar row must be far out. Among
# hundreds of columns, any row is far out in one or two.
FAR_PART = 0.03
# The least distance of far rows from the others, as a share of the others' range. Nearer rows are
# only their tail.
APART = 0.3


class Comparison:
    """Compares one site's table with the source's reference, and collects mends and findings.

    `rows` are as they were read. `given` holds the user's mends, whose results are checked too.
    `named` lists the rows that a mask marks.
    """

    def __init__(
        self,
        site: str,
        rows: np.ndarray,
        named: Callable[[np.ndarray], str],
        task: Task,
        reference: Reference,
        given: Mends,
    ) -> None:
        self._named, self._joint = named, reference.joint
        self._site, self._task, self._given, self._raw = site, task, given, rows
        self._columns = {column.name: column for column in reference.columns}
        self._places, self._levels = inputs.places(task), inputs.levels(task)
        self._rows = inputs.within(inputs.mended(rows, task, given), inputs.plausible_ranges(task))
        # No mend can put a score right. With a codebook, no row may decide how another is read.
        self._has_scores = bool(inputs.score_places(task))
        self._may_mend = not self._has_scores and "codebook" not in task.preprocessing
        self._queried: set[str] = set()
        self.mends: Mends = dict(given)
        self.findings: list[Finding] = []
        # Missingness indicators that are uninformative here, and the constant that each takes.
        self.unmarked: dict[str, float] = {}
        self.unfamiliar = 0.0  # the share of the rows that lie far from every class

    def run(self, mismatches: Sequence[Mismatch]) -> None:
        columns = [c for c in self._columns.values() if c.name in self._places]
        measured = [c for c in columns if c.name not in self._levels]
        self._check_spellings(mismatches)
        if self._joint and {*self._joint.names} <= self._places.keys():
            self._check_whole(self._joint)
        for column in self._unsettled(measured):
            self._check_gap_values(column)
        for column in self._unsettled([c for c in measured if c.is_coded]):
            is_reversed = bool(self._slope(column)[0] < 0)
            self._settle(column, numbers.unseen_codes(self._known(column), column, is_reversed))
        for column in self._unsettled([c for c in measured if not c.is_coded]):
            if not self.mends.get(column.name, Mend()).rules():
                self._settle(
                    column, two_units.fault(self._values(column.name), column, self._named)
                )
        self._check_units([c for c in measured if not c.is_coded])
        for column in self._unsettled(columns):
            self._check_partners(column)
        strangers = [m.written for m in mismatches if m.kind == "stranger"]
        for column in columns:
            self._check_gaps(column, strangers)
        self._count_unfamiliar([c for c in measured if c.is_compact])

    def _unsettled(self, columns: list[Column]) -> Iterator[Column]:
        for column in columns:
            is_kept = self._given.get(column.name, Mend()).keep
            if not is_kept and column.name not in self._queried and len(self._known(column)):
                yield column

    def _values(self, name: str) -> np.ndarray:
        return self._rows[:, self._places[name].start].astype(float)

    def _known(self, column: Column) -> np.ndarray:
        values = self._values(column.name)
        return values[~np.isnan(values)]

    def _note(self, name: str, message: str, **more: Any) -> None:
        self.findings.append(Finding(name, f"{self._site}, column '{name}': {message}", **more))

    def _mend(self, name: str, further: Mend) -> None:
        mend = self.mends.get(name, Mend())
        self.mends[name] = replace(
            further if further.is_partial else mend,
            heading=mend.heading,
            swap=mend.swap,
            values=further.values | mend.values,
            scale=mend.scale * further.scale,
            offset=mend.offset * further.scale + further.offset,
            ignore=further.ignore,
        )
        self._rows = inputs.mended(self._raw, self._task, self.mends)

    def _settle(self, column: Column, fault: Fault | None) -> None:
        if fault is None:
            return
        name, keep = column.name, mends.flag(self._site, column.name, "keep")
        given = self._given.get(name, Mend())
        is_users = given != Mend(given.heading)
        is_fixed = is_users or self.mends.get(name, Mend()).is_partial
        if fault.mend and self._may_mend and not (is_fixed and fault.mend.scale != 1):
            self._mend(name, fault.mend)
            self._note(name, f"{fault.evidence}. {_done(fault.mend)}. If that is wrong, set {keep}")
            return
        self._queried.add(name)
        cure = f"If it needs mending, set {mends.flag(self._site, name, *fault.rules)} or the like"
        cure += f". If it is right as it is, set {keep}"
        if self._has_scores:
            cure = (
                f"If your model misreads it, mend the file and score it again. If not, set {keep}"
            )
        elif is_users:
            cure = (
                "That is after data.mends. Correct its rule, or add the rule `keep` if it is right."
            )
        if column.is_telling:
            loss = {"is_open": True, "rows": fault.rows, "weight": column.weight}
            self._note(name, f"{fault.evidence}. {cure}", **loss)
        else:
            is_wild = name not in self._levels and (fault.rows == 1 or not column.is_coded)
            if is_wild := is_wild and "codebook" not in self._task.preprocessing:
                self._mend(name, Mend(ignore=True))
            done = ", and is passed over" * is_wild
            self._note(name, f"{fault.evidence}. It tells little at the source{done}. {cure}")

    def _check_whole(self, joint: Joint) -> None:
        """Looks for swapped columns, flipped signs, and spectra on another scale.

        It runs before the checks of single numeric columns, since swapped columns would each seem
        to have a fault of their own.
        """
        values = np.stack([self._values(name) for name in joint.names], axis=1)
        bands = [name for name in spectra.bands([*self._places]) if name not in self._levels]
        fit = SiteFit(joint, values)
        # A rare flag's statistics all follow from its prevalence, which may differ at any site.
        has_zeros = [self._columns.get(name, Column(name)).has_zeros for name in joint.names]
        is_free = fit.is_used & ((values == 0).mean(axis=0) * has_zeros < MOSTLY)
        free = np.flatnonzero(is_free & ~np.isin(joint.names, [*self._given])).tolist()
        telling = {at for at in free if self._columns.get(joint.names[at], Column("")).is_telling}
        winner = (
            None if self._given.keys() & bands else hypotheses.transformed(joint, values, bands)
        )
        if not (winner := winner or hypotheses.rearranged(fit, joint.names, free, telling)):
            return
        if not self._may_mend:
            winner = winner._replace(is_clear=False)
        weights = {name: self._columns.get(name, Column(name)).weight for name in winner.mends}
        name, weight = max(weights, key=weights.__getitem__), min(1.0, sum(weights.values()))
        found = Finding(name, hypotheses.message(self._site, winner, "the column"))
        if winner.is_clear:
            self.mends |= winner.mends
            self._rows = inputs.mended(self._raw, self._task, self.mends)
            self.findings.append(found)
        else:
            self._queried |= winner.mends.keys()
            self.findings.append(found._replace(is_open=True, rows=1.0, weight=weight))

    def _check_gap_values(self, column: Column) -> None:
        given = self._given.get(column.name, Mend())
        if (given.scale, given.offset) == (1, 0):
            self._settle(column, numbers.gap_values(self._known(column), column))
            return
        unscaled = {column.name: replace(given, scale=1.0, offset=0.0)}
        values = inputs.mended(self._raw, self._task, unscaled)[:, self._places[column.name].start]
        self._settle(column, numbers.gap_values(values[~np.isnan(values)].astype(float), None))

    def _check_spellings(self, mismatches: Sequence[Mismatch]) -> None:
        renamed = [mismatch for mismatch in mismatches if mismatch.kind == "heading"]
        for mismatch in renamed[:MOST_UNITS]:
            more = len(renamed) - MOST_UNITS if mismatch is renamed[:MOST_UNITS][-1] else 0
            others = f" So are {more:,} more from columns with like headings." * (more > 0)
            self._note(mismatch.column, f"it is read from the column '{mismatch.written}'.{others}")
        for mismatch in (mismatch for mismatch in mismatches if mismatch.kind == "bands"):
            self.findings.append(Finding(None, f"{self._site}: {mismatch.written}."))
        for name, levels in self._levels.items():
            unseen = {
                m.written: m.share for m in mismatches if (m.kind, m.column) == ("value", name)
            }
            if unseen and not self._given.get(name, Mend()).keep:
                shares = np.nan_to_num(self._rows[:, self._places[name]]).mean(axis=0)
                absent = [level for level, share in zip(levels, shares, strict=True) if not share]
                for fault in words.other_spellings(unseen, absent):
                    self._settle(self._columns.get(name, Column(name)), fault)

    def _check_units(self, columns: list[Column]) -> None:
        faults = [(c, numbers.other_unit(self._known(c), c)) for c in self._unsettled(columns)]
        found = [(column, fault) for column, fault in faults if fault]
        # Many columns that shift together mean another instrument, which is left to the adaptation.
        gaps = {column.name: numbers.apartness(self._known(column), column) for column in columns}
        moved = sum(gap > numbers.APART / 2 for gap in gaps.values())
        disjoint = [name for name, gap in gaps.items() if gap >= numbers.DISJOINT]
        is_instrument = moved > MOST_UNITS or len(found) > max(1, len(columns) / 2)
        left = []
        for column, fault in sorted(found, key=lambda pair: -pair[0].weight):
            stands_out = disjoint == [column.name] or (fault.mend and moved <= MOST_UNITS)
            if fault.is_named or stands_out or not is_instrument:
                self._settle(column, fault)
            else:
                left.append(column.name)
        if left:
            self._note(
                left[0],
                f"many columns have moved together, most of all {listing(left, 5)}. That is taken "
                "for another instrument, and left to the adaptation.",
            )

    def _check_partners(self, column: Column) -> None:
        """Looks for label leakage or reversed codes in a column's correlations with others."""
        is_respelt = column.name in self._levels and column.name in self.mends.keys() - self._given
        if is_respelt or not (column.gives_label_away or column.is_coded):
            return
        own = self._rows[:, self._places[column.name]]
        if column.gives_label_away and len(np.unique(own[~np.isnan(own[:, 0])], axis=0)) == 1:
            self._query_leak(column, "never varies")
            return
        slope, error, partners = self._slope(column)
        evidence = f"with {listing(partners)} as it does at the source"
        if column.is_coded and slope < min(-0.4, -3 * error):
            codes = list(map(text, column.common))
            rules = tuple(f"{old}={new}" for old, new in zip(codes, codes[::-1], strict=True))
            self._settle(column, Fault(f"it goes the other way, and not {evidence}", None, rules))
        elif column.gives_label_away and slope < min(0.4, 1 - 4 * error):
            self._query_leak(column, f"does not go {evidence}")

    def _query_leak(self, column: Column, evidence: str) -> None:
        """Raises a question about a column that seems to give the label away only at the source.

        No mend at this site can help, as the model relies on the column.
        """
        self._queried.add(column.name)
        self._note(
            column.name,
            f"it gives the label away at the source, but here it {evidence}. Train the source "
            f"without it, by {shlex.quote(f'--config.data.ignore={column.name}')}. If it is as "
            f"telling here, set {mends.flag(self._site, column.name, 'keep')}",
            is_open=True,
            rows=1.0,
            weight=column.weight,
        )

    def _slope(self, column: Column) -> tuple[float, float, list[str]]:
        """Regresses a column's correlations here on its correlations at the source.

        Returns the slope, its standard error, and the partner columns used.
        """
        values = self._values(column.name)
        pairs = {
            name: (at_source, here)
            for name, at_source in column.partners.items()
            if at_source and name in self._places and name not in self._queried
            if not math.isnan(here := correlation(values, self._values(name)))
        }
        if not pairs:
            return 1.0, 0.0, []
        at_source, here = np.array(list(pairs.values())).T
        error = (len(self._known(column)) * at_source @ at_source) ** -0.5
        return at_source @ here / (at_source @ at_source), error, list(pairs)

    def _check_gaps(self, column: Column, strangers: list[str]) -> None:
        name, share = column.name, float(np.isnan(self._values(column.name)).mean())
        is_marked = name in self._task.marked_gaps
        if is_marked and abs(share - column.gaps) > MORE_GAPS:
            self.unmarked[name] = column.gaps
        elif share - column.gaps <= MORE_GAPS:
            return
        if not column.is_telling or name in self._queried:
            return
        evidence = f"{share:.0%} of its rows are empty, against {column.gaps:.0%} at the source"
        loss = {"rows": 1.0 if is_marked else share - column.gaps, "weight": column.weight}
        if share == 1 and strangers and name not in self._given:
            likeliest = mends.escaped(words.likeliest_heading(name, strangers))
            self._note(
                name,
                f"it is missing, and tells much at the source. If it is one of {listing(strangers)}"
                f", set {mends.flag(self._site, name, f'from {likeliest}')} or the like. If not, "
                f"set {mends.flag(self._site, name, 'keep')}",
                is_open=True,
                **loss,
            )
        else:
            self._note(name, f"{evidence}, where it tells much. Expect less here.", **loss)

    def _count_unfamiliar(self, columns: list[Column]) -> None:
        """Counts the rows that lie far from the source's classes and from the site's other rows.

        If all rows have moved, that is a domain shift, and they do not count.
        """
        far: dict[str, np.ndarray] = {}
        for column in self._unsettled(columns):
            values = self._values(column.name)
            is_far = np.asarray(column.is_far(values).all(axis=0))
            rest = values[~is_far & ~np.isnan(values)]
            if FEW_UNFAMILIAR <= is_far.mean() < 0.5 and len(rest):
                middle = np.quantile(values[is_far], 0.5, method="nearest")
                far |= {column.name: is_far} if numbers.distance_from(middle, rest) > APART else {}
        if not far:
            return
        weights = [max(self._columns[name].weight, 1 / len(self._columns)) for name in far]
        parts = np.dot(weights, [*far.values()])
        if (is_far := parts >= FAR_PART + 2 * np.median(parts)).sum() < 5:
            return
        self.unfamiliar, name = float(is_far.mean()), max(far, key=lambda name: far[name].sum())
        self._note(
            name,
            f"{self.unfamiliar:.0%} of the rows are unfamiliar: they lie far outside all of the "
            f"source's samples in {listing(list(far), 5)}. They may be of a new kind or in "
            "another unit, and the estimate counts them as wrong. They are the rows "
            f"{self._named(is_far)}.",
        )


def _done(mend: Mend) -> str:
    if mend.values:
        pairs = [f"{old} as {new or 'a gap'}" for old, new in mend.values.items()]
        return f"It is mended by reading {listing(pairs)}"
    offset = f", and {mend.offset:.5g} is added" * bool(mend.offset)
    subject = "Those values are" if mend.is_partial else "It is"
    return f"{subject} multiplied by {mend.scale:.5g}{offset}"


def of_source(reference: Reference) -> Iterator[Finding]:
    """Yields the findings about the source's own columns, which concern every site's model."""
    for column in reference.columns:
        if column.gives_label_away and not reference.is_noisy:
            yield Finding(
                column.name,
                f"At the source, the column '{column.name}' alone gives the label away. If it is "
                "not known until the label is, leave it out with data.ignore.",
            )
        if column.should_be_category:
            yield Finding(
                column.name,
                f"The numbers in the column '{column.name}' look like codes, and are taken as "
                "amounts. If they are codes, name the column in data.categories.",
            )
