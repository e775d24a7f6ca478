"""The names and settings that a packet tells, which are taken as public."""

from dataclasses import replace
from typing import Any

import numpy as np

from fruda_jax.config.schema import Settings
from fruda_jax.config.values import flat_values
from fruda_jax.data.classes import name_key
from fruda_jax.data.codebook import table_schema
from fruda_jax.data.columns.roles import CONSTANT, person_heading
from fruda_jax.data.columns.schema import Schema
from fruda_jax.data.domain import Cohort, Task
from fruda_jax.data.label_checks import FEWEST_OF_A_CLASS
from fruda_jax.data.layout.names import matching
from fruda_jax.data.outcomes import outcome_of
from fruda_jax.privacy.checks import CONFIG

BARE_IDS = "id", "uuid", "guid"
# The settings that a packet tells: of any data, of each kind, and of an encoder that trains.
ALWAYS = "seed", "adapt.moves", "model.encoder", "data.kind", "data.test_fraction"
OF_TABLES = "data.missing", "data.label_column"
OF_IMAGES = "data.image_input", "data.image_size"
OF_KINDS = {
    **dict.fromkeys(["table", "series", "text"], OF_TABLES),
    **dict.fromkeys(["pixels", "photos"], OF_IMAGES),
    "audio": ("data.audio_input", "data.sample_rate"),
}
OF_ENCODERS = "model.width", "model.features", "model.standardise", "model.batch_norm"


def config(settings: Settings, task: Task, encoder: str, moves: tuple[str, ...]) -> dict[str, Any]:
    """The settings that a packet tells, with the encoder and the moves resolved.

    Fields that are not told may have decided what `auto` came to.
    """
    values = flat_values(settings) | {"model.encoder": encoder, "adapt.moves": ",".join(moves)}
    used = {*ALWAYS, *OF_KINDS.get(task.frontend, ())}
    if settings.data.label_column:  # a list of files may have a label column too
        used.add("data.label_column")
    if encoder != "columns":
        used |= {"model.train"} if encoder == "backbone" else set()
        used |= {*OF_ENCODERS}
    if task.kind != "features":
        used |= {"augment.enabled", *["augment.colour"] * (task.kind == "image")}
    return {field: values[field] for field in CONFIG if field in used}


def with_candidates(task: Task, settings: Settings) -> Task:
    """The source's guessed task, less the guesses that noisy counts or the headings can replace.

    One row can make a column vary, or fill it, so the noisy counts decide which columns are used.
    One row can make an id repeat, so the headings decide which column tells people apart.
    """
    if not (schema := Schema.of(task)) or task.has_codebook:
        return task
    if not settings.data.group_column:
        constant = [name for name, why in schema.left_out if why == CONSTANT]
        sides = settings.data.time_column, settings.data.weight_column
        used = {*schema.features, *schema.scores, schema.label, *constant, *sides}
        bare = (name for name in schema.headings if name_key(name) in BARE_IDS and name not in used)
        schema = replace(schema, group=person_heading(schema.headings, used) or next(bare, ""))
    if task.frontend != "table":
        return task.at_site({"table": schema.stored()})
    constants = [name for name in schema.constants if name != schema.group]
    left_out = [pair for pair in schema.left_out if pair[0] not in {*constants, schema.group}]
    schema = replace(schema.with_features([*schema.features, *constants]), constants=[])
    return with_schema(task, replace(schema, left_out=left_out))


def unit_of(task: Task, settings: Settings, cohort: Cohort) -> str:
    """The privacy unit of the guarantee: "person" or "row".

    Rows that share a bare id (BARE_IDS) weigh 1 together too. But that id may be no person's, so
    the unit is then the row.
    """
    schema = Schema.of(task)
    is_named = settings.data.group_column or task.has_codebook
    is_of_people = is_named or (schema and name_key(schema.group) not in BARE_IDS)
    return "person" if cohort.persons is not None and is_of_people else "row"


def with_schema(task: Task, schema: Schema) -> Task:
    """The task with this schema and its shape, and with no missing-value indicators."""
    task = task.at_site({"table": schema.stored(), "columns": schema.inputs(), "marked_gaps": []})
    return replace(task, shape=(len(schema.inputs()),))


def without_unused_headings(task: Task, settings: Settings) -> Task:
    """The task with the headings of unused columns blanked.

    Their positions stay, for a site whose table has no header.
    """
    if not (schema := Schema.of(task)):
        return task
    codebook = table_schema.of_task(task)
    is_ignored = not codebook and matching([schema.group], settings.data.ignore)
    group = "" if is_ignored else schema.group
    used = {*schema.features, schema.label, group, *outcome_of(task).headings}
    used |= codebook.by_name.keys() if codebook else set()
    if known := task.preprocessing.get("known_at_baseline"):
        task = task.at_site({"known_at_baseline": [name for name in known if name in used]})
    headings = [name if name in used else "" for name in schema.headings]
    schema = replace(schema, headings=headings, left_out=[], constants=[], group=group)
    return task.at_site({"table": schema.stored()})


def without_rare_classes(task: Task, labels: np.ndarray) -> Task:
    """The task with the names of rare classes withheld.

    It is for a model without noise, which keeps its outputs for those classes.
    """
    counts = np.bincount(labels, minlength=len(task.classes))
    names = [
        name if count >= FEWEST_OF_A_CLASS else f"(rare class {at + 1})"
        for at, (name, count) in enumerate(zip(task.classes, counts, strict=True))
    ]
    return replace(task, classes=tuple(names))
