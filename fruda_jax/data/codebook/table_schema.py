"""Reads a codebook from a Frictionless Table Schema, of version 1 or 2, with our own `role`."""

import functools
import json
import math
import re
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any, NoReturn

from fruda_jax.data.classes import label_text, listing, name_key
from fruda_jax.data.codebook.fields import (
    FORMAT,
    IGNORE,
    LABEL,
    LARGEST,
    NUMBERS,
    ROLES,
    TEXT,
    Codebook,
    Field,
)
from fruda_jax.data.columns.side_columns import PERSON, TIME, WEIGHT
from fruda_jax.data.domain import Task
from fruda_jax.data.formats.text import open_text
from fruda_jax.data.layout.names import SPLITS, label_position, listed, matching, position
from fruda_jax.data.problems import note, reading
from fruda_jax.data.settings import DataSettings
from fruda_jax.runtime.errors import UserError

TYPES = (
    *("string", "boolean", *NUMBERS, "any", "date", "time", "datetime", "yearmonth", "duration"),
    *("object", "array", "list", "geopoint", "geojson"),
)
LONGEST_WORD, MOST_VALUES = 200, 1000
# The roles that at most one field may have, and the setting that assigns each.
NAMED_BY = {
    LABEL: "label_column",
    PERSON: "group_column",
    TIME: "time_column",
    WEIGHT: "weight_column",
}
_LIMITS = "minimum", "maximum"
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]")


def of_task(task: Task) -> Codebook | None:
    stored = task.preprocessing.get("codebook")
    return _of_text(json.dumps(stored)) if stored else None


@functools.lru_cache(maxsize=4)
def _of_text(text: str) -> Codebook:
    """Parses and validates a stored codebook, which may have come from a peer."""
    stored = json.loads(text)
    if stored.get("format") != FORMAT:
        raise UserError(
            "The source's codebook was stored by a newer fruda_jax. Upgrade fruda_jax here."
        )
    return _checked(_fields(stored, "its codebook", is_stored=True), "its codebook")


def load(settings: DataSettings) -> Codebook:
    """Loads the codebook that data.codebook names, with the roles that the settings give."""
    path = Path(settings.codebook).expanduser()
    with reading(path, "a codebook in JSON"), open_text(path, settings.encoding) as file:
        stored = json.load(file, object_pairs_hook=_once_each)
    where = f"The codebook {path}"
    if isinstance(stored, dict) and len(resources := stored.get("resources") or [stored]) == 1:
        stored = (
            resources[0].get("schema", resources[0]) if isinstance(resources[0], dict) else None
        )
    for field in ("categories", "keep"):
        if getattr(settings, field):
            raise UserError(
                f"data.{field} is for tables with no codebook. Leave it out, and declare those "
                f"columns in the codebook {path} instead."
            )
    fields = _fields(stored, where)
    more = tuple(listed(settings.missing))
    fields = [replace(field, gaps=field.gaps + more) for field in fields]
    return _checked(_with_roles(fields, stored, settings, where), where)


def _once_each(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    for key, count in Counter(key for key, _ in pairs).items():
        if count > 1:
            raise ValueError(f"an object has '{key}' twice")
    return dict(pairs)


def _fields(stored: Any, where: str, is_stored: bool = False) -> list[Field]:
    if not (isinstance(stored, dict) and isinstance(stored.get("fields"), list)):
        raise UserError(
            f"{where} has no list of `fields`, so it is not the Table Schema of one table. "
            "`fruda inspect --write_codebook` drafts a codebook."
        )
    gaps = _words(stored, "missingValues", f"{where}:")
    found = []
    for number, own in enumerate(stored["fields"], 1):
        name = own.get("name") if isinstance(own, dict) else None
        if not isinstance(name, str) or not (
            name.strip() or is_stored or own.get("role") == IGNORE
        ):
            raise UserError(f"{where}: field {number} has no `name`. Give it its column's heading.")
        if _CONTROL.search(name):
            raise UserError(f"{where}: the name {name!r} holds a control character. Remove it.")
        found.append(_field(own, gaps, f"{where}, field '{name}':"))
    return found


def _field(stored: dict[str, Any], gaps: tuple[str, ...], where: str) -> Field:
    def refuse(fault: str) -> NoReturn:
        raise UserError(f"{where} {fault}")

    kind, role = stored.get("type", "string"), stored.get("role", "")
    if kind not in TYPES:
        refuse(f"its `type` is {kind!r}. Choose from {', '.join(TYPES[:6])}.")
    if role not in ("", *ROLES):
        refuse(f"its `role` is {role!r}. Choose from {', '.join(ROLES)}, or leave it out.")
    if not isinstance(limits := stored.get("constraints", {}), dict):
        refuse("its `constraints` must be an object.")
    for key in {"enum", "minimum", "maximum"} & stored.keys():
        refuse(f"its `{key}` belongs inside `constraints`.")
    values = _words(limits, "enum", where) or _words(stored, "categories", where)
    if not values and ("enum" in limits or "categories" in stored):
        refuse("its list of values is empty.")
    keys = [*map(name_key, values)]
    if "" in keys or len({*keys}) < len(keys) or len(keys) > MOST_VALUES:
        refuse(
            f"list up to {MOST_VALUES:,} values, each once and none empty. Values that differ only "
            "in case count as the same."
        )
    least, most = (_limit(limits, key, where) if kind in NUMBERS else None for key in _LIMITS)
    if least is not None and most is not None and least >= most:
        refuse(f"its `minimum`, {least:g}, must be below its `maximum`, {most:g}.")
    if kind in ("string", "boolean") and limits.keys() & _LIMITS:
        refuse(f"it has a range, but its `type` is {kind}. Make it number or integer.")
    if (mark := stored.get("decimalChar", "")) not in ("", ".", ","):
        refuse("its `decimalChar` must be a point or a comma.")
    mark = mark or {".": ",", ",": "."}.get(str(stored.get("groupChar")), "")
    gaps = _words(stored, "missingValues", where) if "missingValues" in stored else gaps
    if both := {*keys} & {*map(name_key, gaps)}:
        refuse(
            f"'{both.pop()}' is both a listed value and a code for a missing value. Give this "
            "field its own `missingValues`, without that code."
        )
    no, yes = (_words(stored, key, where) for key in ("falseValues", "trueValues"))
    if {*map(name_key, no)} & {*map(name_key, yes)}:
        refuse("a word is among both its `trueValues` and its `falseValues`.")
    if kind == "boolean":
        values = ((no or ["false"])[0], (yes or ["true"])[0]) * (role == LABEL)
    gaps = tuple(filter(None, gaps))
    return Field(stored["name"].strip(), kind, role, values, least, most, gaps, (no, yes), mark)


def _words(stored: dict[str, Any], key: str, where: str) -> tuple[str, ...]:
    """The list of values under `key`, as text.

    Table Schema version 2 may give each value as an object with a `value` and a `label`.
    """
    given = stored.get(key, [])
    if isinstance(given, list):
        given = [own.get("value") if isinstance(own, dict) else own for own in given]
        if all(isinstance(own, str | int | float) for own in given):
            words = tuple(map(label_text, given))
            if not any(_CONTROL.search(word) or len(word) > LONGEST_WORD for word in words):
                return words
    raise UserError(f"{where} `{key}` must be a list of short words or numbers.")


def _limit(limits: dict[str, Any], key: str, where: str) -> float | None:
    if (given := limits.get(key)) is None:
        return None
    try:
        value = float(given) if type(given) in (int, float, str) else math.nan
    except (ValueError, OverflowError):
        value = math.nan
    if not abs(value) < LARGEST:
        raise UserError(f"{where} its `{key}` is {given!r}. Give a number.")
    return value


def _with_roles(
    fields: list[Field], stored: dict[str, Any], settings: DataSettings, where: str
) -> list[Field]:
    """The fields with their roles assigned, without a look at any row.

    A setting overrules the codebook's file.
    """
    names, roles = [field.name for field in fields], [field.role for field in fields]

    def place(name: Any, setting: str) -> int:
        if (at := position(names, str(name))) is None:
            raise UserError(f"{where} has no field '{name}', which {setting} names.")
        return at

    for role, setting in NAMED_BY.items():
        if name := getattr(settings, setting):
            roles = [IGNORE if own == role else own for own in roles]
            if (role, name) != (PERSON, "none"):
                roles[place(name, f"data.{setting}")] = role
    free = ["" if role else name for name, role in zip(names, roles, strict=True)]
    if LABEL not in roles and (usual := label_position(free, "", where)) is not None:
        roles[usual] = LABEL
    key = stored.get("primaryKey", [])
    unused = {place(name, "`primaryKey`") for name in (key if isinstance(key, list) else [key])}
    unused |= {*matching(names, settings.ignore)}
    for name in listed(settings.score_column):
        place(name, "data.score_column")
    found, site = [], position(names, settings.domain_column)
    for at, (field, role) in enumerate(zip(fields, roles, strict=True)):
        is_split = name_key(field.name) == "split" and not field.is_number
        if not role and (
            at in unused or at == site or (is_split and {*field.levels} <= SPLITS.keys())
        ):
            role = IGNORE
        if not (role or field.values or field.is_number):
            role = TEXT if settings.kind == "text" and field.type == "string" else IGNORE
            if role == IGNORE and field.type == "string":
                note(f"{where}: '{field.name}' lists no values under `enum`, and is left out.")
        if role == LABEL and field.type == "boolean":
            field = _field(field.stored() | {"role": role}, (), where)
        found.append(replace(field, role=role))
    return found


def _checked(fields: list[Field], where: str) -> Codebook:
    found = Codebook(tuple(fields))
    for key, count in Counter(name_key(field.name) for field in fields if field.name).items():
        if count > 1:
            raise UserError(f"{where} has two fields named '{key}'. Rename one.")
    labels = found.with_role(LABEL)
    for field in found.with_role(TIME) + found.with_role(WEIGHT):
        if field.type not in NUMBERS or field.values:
            raise UserError(
                f"{where}, field '{field.name}': the role `{field.role}` needs the type number, "
                "with no list of values."
            )
    for role in NAMED_BY:
        if (own := found.with_role(role))[1:]:
            names = listing([f"'{field.name}'" for field in own])
            raise UserError(f"{where} gives the role `{role}` to {names}. Give it to one field.")
    if not labels:
        raise UserError(
            f'{where} does not say which field is the label. Give that field "role": "label", '
            "or set data.label_column."
        )
    if not labels[0].is_number and len(labels[0].values) < 2:
        raise UserError(
            f"{where}, field '{labels[0].name}': list two classes or more under `constraints` and "
            "`enum`; or give it the type number, if the labels are amounts."
        )
    if not (found.with_role("") or found.with_role(TEXT)):
        raise UserError(f"{where} has no field that a model can use: a number, or a category.")
    return found
