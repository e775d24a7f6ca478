"""The names and settings that a packet tells, which are taken as public."""

import fnmatch
from dataclasses import replace
from typing import Any

import numpy as np

from fruda_jax.config.schema import Settings
from fruda_jax.config.values import flat_values
from fruda_jax.data.classes import name_key
from fruda_jax.data.columns.schema import Schema
from fruda_jax.data.domain import Task
from fruda_jax.data.label_checks import FEWEST_OF_A_CLASS
from fruda_jax.data.layout.names import listed
from fruda_jax.privacy.checks import fields_of


def config(settings: Settings, encoder: str, moves: tuple[str, ...]) -> dict[str, Any]:
    """With what `auto` came to, which fields that are not told may have decided."""
    values = flat_values(settings) | {"model.encoder": encoder, "adapt.moves": ",".join(moves)}
    return {field: values[field] for field in fields_of(values)}


def without_unused_headings(task: Task, settings: Settings) -> Task:
    """Their places stay, for a site whose table has no header."""
    if not (schema := Schema.of(task)):
        return task
    patterns = [name_key(each).replace("[", "[[]") for each in listed(settings.data.ignore)]
    is_ignored = any(fnmatch.fnmatchcase(name_key(schema.group), each) for each in patterns)
    group = "" if is_ignored else schema.group
    used = {*schema.features, schema.label, group}
    headings = [name if name in used else "" for name in schema.headings]
    schema = replace(schema, headings=headings, left_out=[], constants=[], group=group)
    return task.at_site({"table": schema.stored()})


def without_rare_classes(task: Task, labels: np.ndarray) -> Task:
    """For a model without noise, which keeps its outputs. Only their names are withheld."""
    counts = np.bincount(labels, minlength=len(task.classes))
    names = [
        name if count >= FEWEST_OF_A_CLASS else f"(rare class {at + 1})"
        for at, (name, count) in enumerate(zip(task.classes, counts, strict=True))
    ]
    return replace(task, classes=tuple(names))
