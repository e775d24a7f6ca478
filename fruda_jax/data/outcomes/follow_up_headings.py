"""Detects from the headings that a table holds an event and its follow-up time.

Only the task is read, so every site asks the same question, and a packet needs nothing for it.
"""

import re
from collections.abc import Iterator

from fruda_jax.data import mends
from fruda_jax.data.classes import name_key
from fruda_jax.data.codebook import table_schema
from fruda_jax.data.columns import roles
from fruda_jax.data.columns.roles import ENDPOINTS
from fruda_jax.data.columns.schema import Schema
from fruda_jax.data.comparison.reference import Reference
from fruda_jax.data.domain import Task
from fruda_jax.data.findings import Finding
from fruda_jax.data.layout.names import finder, matching
from fruda_jax.data.settings import DataSettings

_UNITS = "time|days?|weeks?|months?|mos?|years?|yrs?"
# These patterns match a heading's words, run together. _FOLLOW_UP suffices whatever the label is,
# but _TIME counts only if the label looks like an event.
_FOLLOW_UP = re.compile(
    rf".*followup({_UNITS}|length|period|duration)?(in)?({_UNITS})?|lenfol|fu({_UNITS})|({_UNITS})fu"
    rf"|(overall|.*free)?({ENDPOINTS})(time)?(in)?({_UNITS})"
    rf"|({_UNITS})(to|until)({ENDPOINTS}|failure|progression|censoring|lastcontact)"
)
_TIME = re.compile(rf"[rdse]?time(in)?({_UNITS})?\d?|({_UNITS})|duration|tte|ttr|t|({ENDPOINTS})")
_STATES = {"dead", "deceased", "died", "alive", "living", "event", "censored", "relapse"}
SETTINGS = "--config.data.time_column={} and --config.data.horizon=TIME"


def with_known_at_baseline(task: Task, source: str, settings: DataSettings) -> Task:
    """The task, listing the columns that look like follow-up but are known at baseline.

    The source's user confirms such a column with data.keep or data.mends. A column of zeros and
    ones is no length of time either.
    """
    doubtful = _doubtful(task)
    kept = {doubtful[at] for at in matching(doubtful, settings.keep)}
    kept |= _settled(source, doubtful, settings)
    if doubtful:
        kept |= _flags(task) & {*doubtful}
    return task.at_site({"known_at_baseline": sorted(kept)}) if kept else task


def questions(site: str, task: Task, settings: DataSettings) -> Iterator[Finding]:
    """Yields an open finding for each predictor that looks like a length of follow-up."""
    doubtful = _doubtful(task)
    known = {*task.preprocessing.get("known_at_baseline", ()), *_settled(site, doubtful, settings)}
    for name in doubtful:
        if name in known:
            continue
        cure = f"To predict the risk by a given time, set {SETTINGS.format(name)} at the source"
        if "follow_up" in task.preprocessing:
            cure = "At the source, use data.ignore to leave out this column and its event column"
        keep = f"data.keep={name}"
        if task.has_codebook:
            keep = f"data.mends=SITE:{mends.escaped(name)}:keep"
        yield Finding(
            name,
            f"The column '{name}' looks like a length of follow-up. That is not known for a new "
            f"patient, so a model that uses it looks better than it is. {cure}. If the column is "
            f"known when a prediction is made, set {keep} at the source.",
            is_open=True,
        )


def _flags(task: Task) -> set[str]:
    """The columns of zeros and ones. With a codebook, only its types may tell, and no row."""
    if codebook := table_schema.of_task(task):
        return {field.name for field in codebook.fields if field.type == "boolean"}
    columns = reference.columns if (reference := Reference.of(task)) else ()
    return {own.name for own in columns if own.is_coded and {*own.common} == {0, 1}}


def _doubtful(task: Task) -> list[str]:
    schema = Schema.of(task)
    if not (schema and schema.kind == "table" and len(task.classes) == 2) or schema.scores:
        return []
    states = {name_key(name).rpartition(":")[2] for name in task.classes}
    has_event = roles.is_of_an_event(schema.label) or states & _STATES
    numbers = {
        n: "".join(roles.heading_words(n)) for n in schema.features if n not in schema.levels
    }
    return [
        name
        for name, key in numbers.items()
        if _FOLLOW_UP.fullmatch(key) or (has_event and _TIME.fullmatch(key))
    ]


def _settled(site: str, names: list[str], settings: DataSettings) -> set[str]:
    own = mends.parsed(settings.mends).get(site, {})
    found = (finder(names)(column) for column, mend in own.items() if mend.keep or mend.ignore)
    return {names[at] for at in found if at is not None}
