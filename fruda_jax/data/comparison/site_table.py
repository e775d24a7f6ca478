"""A site's table while it is compared with the source's, and how a fault in it is settled."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from fruda_jax.data import mends
from fruda_jax.data.classes import listing
from fruda_jax.data.comparison import inputs
from fruda_jax.data.comparison.numbers import Fault
from fruda_jax.data.comparison.reference import Column, Reference
from fruda_jax.data.domain import Task
from fruda_jax.data.findings import Finding
from fruda_jax.data.mends import Mend, Mends


class SiteTable:
    """A site's rows as they are mended so far, with the findings that the checks have made.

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
        self.named, self.joint = named, reference.joint
        self.site, self.task, self.given, self.raw = site, task, given, rows
        self.columns = {column.name: column for column in reference.columns}
        self.places, self.levels = inputs.places(task), inputs.levels(task)
        self.rows = inputs.within(inputs.mended(rows, task, given), inputs.plausible_ranges(task))
        # No mend can put a score right. With a codebook, no row may decide how another is read.
        self._has_scores = bool(inputs.score_places(task))
        self.may_mend = not self._has_scores and not task.has_codebook
        self.queried: set[str] = set()
        self.mends: Mends = dict(given)
        self.findings: list[Finding] = []
        # Missingness indicators that are uninformative here, and the constant that each takes.
        self.unmarked: dict[str, float] = {}
        self.unfamiliar = 0.0  # the share of the rows that lie far from every class

    def unsettled(self, columns: list[Column]) -> Iterator[Column]:
        for column in columns:
            is_kept = self.given.get(column.name, Mend()).keep
            if not is_kept and column.name not in self.queried and len(self.known(column)):
                yield column

    def column(self, name: str) -> Column:
        """The source's statistics of a column, which are blank if the reference leaves it out."""
        return self.columns.get(name, Column(name))

    def values(self, name: str) -> np.ndarray:
        return self.rows[:, self.places[name].start].astype(float)

    def known(self, column: Column) -> np.ndarray:
        values = self.values(column.name)
        return values[~np.isnan(values)]

    def note(self, name: str, message: str, **more: Any) -> None:
        self.findings.append(Finding(name, f"{self.site}, column '{name}': {message}", **more))

    def mend(self, name: str, further: Mend) -> None:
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
        self.rows = inputs.mended(self.raw, self.task, self.mends)

    def settle(self, column: Column, fault: Fault | None) -> None:
        if fault is None:
            return
        name, keep = column.name, mends.flag(self.site, column.name, "keep")
        given = self.given.get(name, Mend())
        is_users = given != Mend(given.heading)
        is_fixed = is_users or self.mends.get(name, Mend()).is_partial
        if fault.mend and self.may_mend and not (is_fixed and fault.mend.scale != 1):
            self.mend(name, fault.mend)
            self.note(name, f"{fault.evidence}. {_done(fault.mend)}. If that is wrong, set {keep}")
            return
        self.queried.add(name)
        cure = (
            f"If the column needs correcting, set {mends.flag(self.site, name, *fault.rules)} or "
            "a similar mend"
        )
        cure += f". If the column is right as it is, set {keep}"
        if self._has_scores:
            cure = (
                "If your own model misreads this column, correct the file and score it again. If "
                f"your model reads the column correctly, set {keep}"
            )
        elif is_users:
            cure = (
                "This is so even after your rule in data.mends is applied. Correct that rule, or "
                "add the rule `keep` if the column is right as it is."
            )
        if column.is_telling:
            loss = {"is_open": True, "rows": fault.rows, "weight": column.weight}
            self.note(name, f"{fault.evidence}. {cure}", **loss)
        else:
            is_wild = name not in self.levels and (fault.rows == 1 or not column.is_coded)
            if is_wild := is_wild and not self.task.has_codebook:
                self.mend(name, Mend(ignore=True))
            done = ", and is ignored at this site" * is_wild
            self.note(
                name,
                f"{fault.evidence}. The column has little importance at the source{done}. {cure}",
            )


def _done(mend: Mend) -> str:
    if mend.values:
        pairs = [f"{old} as {new or 'missing'}" for old, new in mend.values.items()]
        return f"The column is mended by reading {listing(pairs)}"
    offset = f", and {mend.offset:.5g} is added" * bool(mend.offset)
    subject = "Those values are" if mend.is_partial else "The column is"
    return f"{subject} multiplied by {mend.scale:.5g}{offset}"
