"""Labels that are an event by a horizon, from follow-up that may have been cut short."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fruda_jax.data import mends
from fruda_jax.data.annotations import Annotations
from fruda_jax.data.classes import listing, name_key, require_labels
from fruda_jax.data.codebook import table_schema
from fruda_jax.data.columns import side_columns
from fruda_jax.data.columns.schema import Schema
from fruda_jax.data.domain import FEWEST_SAMPLES, Samples, Task
from fruda_jax.data.findings import Finding
from fruda_jax.data.layout.names import position
from fruda_jax.data.mends import Mend
from fruda_jax.data.outcomes import censoring, follow_up_headings
from fruda_jax.data.outcomes.classes import Classes
from fruda_jax.data.outcomes.outcome import Findings, Outcome
from fruda_jax.data.part import Part
from fruda_jax.data.problems import note
from fruda_jax.data.settings import DataSettings
from fruda_jax.runtime.errors import UserError

CLASSES = EVENT, NONE = "event", "none"
_EVENTS = "1 true t yes y event dead death died deceased relapse relapsed recurrence recurred"
_CENSORINGS = "0 false f no n none censored alive living"
STATUSES = dict.fromkeys(_EVENTS.split(), 1.0) | dict.fromkeys(_CENSORINGS.split(), 0.0)
# The least probability of being followed up to the horizon, at which a row stands for 20.
LEAST_OBSERVED = 0.05
# Median follow-up times that differ by this factor suggest another unit. Real differences reach 4.
OTHER_UNIT = 5.0
FACTORS = 7, 12, 30.44, 52.18, 365.25  # between days, weeks, months and years


def with_horizon(task: Task, settings: DataSettings) -> Task:
    """The source's task, with the outcome that data.time_column and data.horizon give."""
    schema, codebook = Schema.of(task), table_schema.of_task(task)
    declared = codebook.with_role(side_columns.TIME) if codebook else []
    column = declared[0].name if declared else settings.time_column
    if not (column or settings.horizon):
        return task
    if not (column and settings.horizon):
        lacking = "data.horizon" if column else "data.time_column"
        raise UserError(
            f"{lacking} is not set. Predicting the risk of an event needs two settings: "
            "data.time_column names the column with the length of follow-up, and data.horizon is "
            "the time by which the risk is predicted, in that column's unit."
        )
    if not schema or task.preprocessing.get("series_a_file"):
        raise UserError("data.time_column names a column, but the source holds no table.")
    if settings.task == "regression":
        raise UserError(
            "data.task is regression, but data.horizon makes this a classification, with the "
            "classes `event` and `none`. Leave out data.task."
        )
    column = schema.headings[position(schema.headings, column) or 0]
    steps = {name: step for name, step in task.preprocessing.items() if name != "regression"}
    steps["follow_up"] = {"column": column, "horizon": settings.horizon}
    return replace(task, classes=CLASSES, preprocessing=steps)


class Horizon(Classes):
    """An event by a horizon, as the two classes `event` and `none`.

    A row that is censored before the horizon has no label. The other rows are weighted to stand for
    it (Vock et al. 2016), and all else is as for any classes.
    """

    @property
    def horizon(self) -> float:
        return float(self.task.preprocessing["follow_up"]["horizon"])

    @property
    def column(self) -> str:
        return str(self.task.preprocessing["follow_up"]["column"])

    @property
    def takes_new_classes(self) -> bool:
        return False

    @property
    def headings(self) -> list[str]:
        return [self.column, self._label]

    @property
    def _label(self) -> str:
        schema = Schema.of(self.task)
        return (schema.label if schema else "") or "label"

    def is_like(self, other: Outcome) -> bool:
        return isinstance(other, Horizon) and other.horizon == self.horizon

    def to_read(self, site: str, settings: DataSettings) -> Task:
        column = self._mend(site, self.column, settings).heading or self.column
        steps = {k: own for k, own in self.task.preprocessing.items() if k != "usual_follow_up"}
        steps["follow_up"] = {"column": column}  # so that another horizon finds the same cache
        return replace(self.task, preprocessing=steps)

    def prepared(self, site: str, part: Part, settings: DataSettings) -> Part:
        events, times = self._statuses(site, part.labels, settings), part.annotations.times
        if times is None:
            if not np.isnan(events).all():
                note(
                    f"Domain '{site}' has no column '{self.column}', so its events are not used. "
                    "If its follow-up has another heading, set "
                    + mends.flag(site, self.column, "from HEADING")
                )
            times = np.full(len(part), np.nan)
        mend = self._mend(site, self.column, settings)
        for old, new in mend.numbers().items():
            times = np.where(times == old, new, times)
        is_bad = (times < 0) | np.isinf(times)
        times = side_columns.without_misfits(
            site, side_columns.TIME, times, is_bad, part.names, self.task
        )
        if (mend.scale, mend.offset) != (1, 0):  # rounded, or it could just miss the horizon
            times = (times * mend.scale + mend.offset).round(9)
        times = np.where(np.isnan(events), np.nan, times)
        labels = np.select(censoring.by_horizon(times, events, self.horizon), CLASSES, "")
        known = replace(part.annotations, times=times, events=np.nan_to_num(events))
        return replace(part, labels=labels, annotations=known)

    def settled(
        self,
        source: str,
        labels: np.ndarray,
        is_test: np.ndarray,
        rows: Samples | None,
        annotations: Annotations,
    ) -> Task:
        annotations = annotations.take(~is_test)
        assert annotations.times is not None
        if np.isnan(annotations.times).all():
            raise UserError(
                f"The source domain '{source}' has no training row with both an event in the "
                f"column '{self._label}' and a follow-up time in '{self.column}'. Fill in both, "
                "or name other columns with data.label_column and data.time_column."
            )
        require_labels(source, np.isnan(annotations.times))
        self.require_learnable(source, annotations)
        usual = float(f"{np.nanmedian(annotations.times):.3g}")
        return self.task.at_site({"usual_follow_up": usual})

    def with_censoring(self, annotations: Annotations) -> Annotations:
        times, events = annotations.times, annotations.events
        assert times is not None and events is not None
        observed = censoring.uncensored(times, events, annotations.weights)
        weights = censoring.weights_of(times, events, self.horizon, observed)
        return replace(annotations, censoring=weights)

    def require_learnable(self, site: str, annotations: Annotations) -> None:
        times, events = annotations.times, annotations.events
        if times is None or events is None or np.isnan(times).all():
            return
        fault = self._unreached(annotations)
        if not fault and (count := censoring.by_horizon(times, events, self.horizon)[0].sum()) < 2:
            fault = (
                f"only {count} of its rows have had the event by then, out of "
                f"{events.sum():,.0f} events in all"
            )
        if fault:
            raise UserError(
                f"Domain '{site}': data.horizon is {self.horizon:g}, but {fault}. Its follow-up "
                f"times run from {np.nanmin(times):g} to {np.nanmax(times):g}, with the median "
                f"{np.nanmedian(times):g}. Choose a horizon within that range, in the same unit."
            )

    def findings(
        self, site: str, part: Part, labels: np.ndarray, settings: DataSettings
    ) -> Findings:
        asked = [*follow_up_headings.questions(site, self.task, settings)]
        if re.search("cens|alive|surviv(?!al)", name_key(label := self._label)):
            asked.append(
                Finding(
                    label,
                    f"In the column '{label}', 1 and yes are read as the event. If they mean that "
                    f"there was no event, set data.mends=SITE:{mends.escaped(label)}:0=1,1=0 for "
                    "each site.",
                )
            )
        is_kept = self._mend(site, self.column, settings).keep
        return Findings(asked, (), [] if is_kept else [*self._other_unit(site, part.annotations)])

    def brief(self) -> str:
        return f"of an event by the horizon {self.horizon:g}"

    def description(self) -> list[str]:
        return [
            f"outcome: the event by the time {self.horizon:g}, with the follow-up in {self.column}",
            *super().description(),
        ]

    def summary(self, labels: np.ndarray, annotations: Annotations) -> str:
        times, events = annotations.times, annotations.events
        assert times is not None and events is not None
        risk = 1 - censoring.survival(times, events, annotations.weights).at(self.horizon)
        censored = np.count_nonzero(~np.isnan(times) & (labels < 0))
        return (
            f"{super().summary(labels, annotations)}, censored before the horizon: {censored:,}. "
            f"The Kaplan-Meier risk by the horizon is {risk:.1%}"
        )

    def _statuses(self, site: str, labels: np.ndarray, settings: DataSettings) -> np.ndarray:
        """Each row's status: 1 for an event, 0 for censoring, and NaN if it is not given."""
        column, codebook = self._label, table_schema.of_task(self.task)
        meant = {name_key(k): v for k, v in self._mend(site, column, settings).values.items()}
        known = STATUSES | {"": np.nan}
        if codebook and codebook.label.type == "boolean":
            known |= {name_key(word): float(at) for at, word in enumerate(codebook.label.values)}

        def status(cell: str) -> float | None:
            key = name_key(meant.get(name_key(cell), cell))
            return known.get(key, known.get(key.partition(":")[0] or "?"))  # as in 1:DECEASED

        cells, codes = np.unique(labels, return_inverse=True)
        # With a codebook, no row may stop the others.
        checked = codebook.label.values if codebook else cells.tolist()
        if odd := [repr(cell) for cell in checked if status(cell) is None]:
            example = mends.flag(site, column, "1=0", "2=1")
            raise UserError(
                f"Domain '{site}': the event column '{column}' holds {listing(odd, 5)}. "
                "It needs 1 for an event and 0 for censoring, or words such as dead and alive. "
                f"Name another data.label_column, or give each value its meaning, as in {example}"
            )
        found = np.array([status(cell) for cell in cells.tolist()], float)  # None becomes NaN
        if misfits := [repr(cell) for cell in cells.tolist() if status(cell) is None]:
            note(
                f"Domain '{site}': the event column holds {listing(misfits, 5)}, which is neither "
                "an event nor censoring. The outcomes of those rows are not used."
            )
        return found[codes]

    def _mend(self, site: str, column: str, settings: DataSettings) -> Mend:
        own = mends.parsed(settings.mends).get(site, {})
        at = position([*own], column)
        return Mend() if at is None else [*own.values()][at]

    def _unreached(self, annotations: Annotations) -> str:
        """Words for a message if hardly anyone is followed up to the horizon, and else ""."""
        times, events = annotations.times, annotations.events
        assert times is not None and events is not None
        count = np.count_nonzero(~np.isnan(times))
        reached = censoring.by_horizon(times, events, self.horizon)[1].sum()
        observed = censoring.uncensored(times, events).just_before(self.horizon)
        if reached >= min(FEWEST_SAMPLES, count / 10) and observed >= LEAST_OBSERVED:
            return ""
        return f"only {reached:,} of its {count:,} rows are followed up that long without the event"

    def _other_unit(self, site: str, annotations: Annotations) -> Iterator[Finding]:
        times, usual = annotations.times, self.task.preprocessing.get("usual_follow_up")
        if times is None or np.count_nonzero(~np.isnan(times)) < FEWEST_SAMPLES:
            return
        own = float(np.nanmedian(times))
        ratio = usual / own if usual and own else 1.0
        unreached = self._unreached(annotations)
        if not unreached and 1 / OTHER_UNIT < ratio < OTHER_UNIT:
            return
        factors = np.array([*FACTORS, *(1 / factor for factor in FACTORS)])
        factor = factors[np.abs(np.log(factors / ratio)).argmin()]
        evidence = f"its median is {own:g}" + (
            f", against {usual:g} at the source" if usual else ""
        )
        evidence += f". data.horizon is {self.horizon:g}" + f", and {unreached}" * bool(unreached)
        yield Finding(
            self.column,
            f"{site}, column '{self.column}': {evidence}. If this site's data.time_column is in "
            "another unit than the source's, convert it with a mend such as "
            f"{mends.flag(site, self.column, f'*{factor:.5g}')}. If the unit is the same, and "
            f"follow-up really differs, set {mends.flag(site, self.column, 'keep')}",
            is_open=True,
        )
