"""Drafts a codebook from what a run would infer about a table. A person must review it.

The draft lists no value that fewer than ten rows hold, and no measured number.
"""

import copy
import json
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fruda_jax.data import mends
from fruda_jax.data.classes import name_key, ordered
from fruda_jax.data.codebook.fields import IGNORE, LABEL, TEXT, Field
from fruda_jax.data.columns import roles
from fruda_jax.data.columns.schema import Schema
from fruda_jax.data.columns.side_columns import MEANINGS, PERSON
from fruda_jax.data.comparison import inputs
from fruda_jax.data.domain import FEWEST_SAMPLES, Cohort, Task
from fruda_jax.data.layout.names import listed, position
from fruda_jax.data.outcomes import outcome_of
from fruda_jax.data.readers.base import BaseReader
from fruda_jax.data.rows import each_batch
from fruda_jax.runtime.errors import UserError

REVIEW = """\
A codebook is drafted in {0}. Review it: it is inferred from the rows, and a packet discloses it.
  - add the classes and the categories' values that are too rare here to be listed
  - give numeric fields a plausible "minimum" and "maximum" in "constraints", from prior knowledge
  - give "role": "person" to the column that names each row's patient, if there is one
Then give it to `share` or `run`, as --config.data.codebook={0}"""


def drafted(reader: BaseReader, source: str, task: Task) -> dict[str, Any]:
    """Drafts a Table Schema for the source's table.

    A column that is constant here is kept, as it may vary at other sites.
    """
    if not (schema := Schema.of(task)) or task.preprocessing.get("series_a_file"):
        raise UserError(
            "A codebook describes a table with a row for each sample, but the source's data is not "
            "such a table."
        )
    settings = reader.settings
    kept = [n for n, why in schema.left_out if why == roles.CONSTANT and n and not {*n} & {*",*?"}]
    if kept and schema.kind == "table":
        reader = copy.copy(reader)
        reader.settings = replace(settings, keep=",".join([settings.keep, *kept]))
        schema = Schema.of(task := reader.task(source)) or schema
    person = schema.group or roles.person_heading(schema.headings, schema.features)
    own, is_flag = reader.mends_of(source, task), _flags(task, reader.cohort(source, task))
    reasons, fields = {name: why for name, why in schema.left_out}, []
    named = {key: position(schema.headings, getattr(settings, f"{key}_column")) for key in MEANINGS}
    sides = {schema.headings[at]: key for key, at in named.items() if at is not None}
    for name in schema.headings + [schema.label or LABEL] * (schema.label not in schema.headings):
        if name == (schema.label or LABEL):
            field = Field(name, outcome_of(task).cell_type, LABEL, _classes(reader, source, task))
        elif name in sides:
            field = Field(name, "number", sides[name])
        elif name and name == person:
            field = Field(name, "string", PERSON)
        elif name not in schema.features:
            field = Field(name, role=IGNORE)
        elif schema.kind == "text" or name in schema.levels:
            values = tuple(schema.levels.get(name, ()))
            field = Field(name, "string", TEXT * (not values), values)
        else:
            marks = [old for old, new in own.get(name, mends.Mend()).values.items() if not new]
            gaps = ("", *listed(settings.missing), *marks) * bool(marks)
            field = Field(name, "boolean" if is_flag.get(name) else "number", gaps=gaps)
        why = {"description": f"left out: {reasons[name]}"} if name in reasons else {}
        fields.append(field.stored() | (why if field.role == IGNORE else {}))
    return {"fields": fields, "missingValues": ["", *listed(settings.missing)]}


def write(codebook: dict[str, Any], path: Path) -> None:
    """Writes the codebook as JSON, with a line for each field.

    It never overwrites a file, since a person may have edited it.
    """
    lines = ",\n".join(f"    {json.dumps(own, ensure_ascii=False)}" for own in codebook["fields"])
    gaps = json.dumps(codebook["missingValues"], ensure_ascii=False)
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(f'{{\n  "fields": [\n{lines}\n  ],\n  "missingValues": {gaps}\n}}\n')
    except OSError as error:
        raise UserError(f"cannot write {path}: {error.strerror}. Name a new file.") from error


def _classes(reader: BaseReader, source: str, task: Task) -> tuple[str, ...]:
    """The classes that have enough rows to be listed, as the file spells them.

    With a horizon, they are the values of the event column.
    """
    if not task.classes:
        return ()
    labels = reader.read(source, inputs.as_read(task)).train.labels.tolist()
    counts = Counter(map(name_key, labels))
    names = ordered(labels) if "follow_up" in task.preprocessing else task.classes
    return tuple(name for name in names if counts[name_key(name)] >= FEWEST_SAMPLES)


def _flags(task: Task, cohort: Cohort) -> dict[str, bool]:
    """Whether each column is a binary flag: only 0 and 1, each in enough rows."""
    if task.frontend != "table":
        return {}
    zeros, ones, known = np.sum(
        [[(b == 0).sum(0), (b == 1).sum(0), (b == b).sum(0)] for b in each_batch(cohort.samples)], 0
    )
    is_flag = (np.minimum(zeros, ones) >= FEWEST_SAMPLES) & (zeros + ones == known)
    return {name: bool(is_flag[place.start]) for name, place in inputs.places(task).items()}
