"""Finds the source's columns in another table, by their headings or their positions."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from fruda_jax.data.classes import listing, name_key
from fruda_jax.data.columns.cells import texts
from fruda_jax.data.columns.matching import Mismatch, matched_headings
from fruda_jax.data.columns.numbers import is_number
from fruda_jax.data.columns.schema import Schema, site_position
from fruda_jax.data.columns.side_columns import PERSON, TIME
from fruda_jax.data.columns.table import Column, Table
from fruda_jax.data.layout.names import finder, label_position, position
from fruda_jax.data.mends import Mends
from fruda_jax.data.problems import record
from fruda_jax.data.settings import DataSettings
from fruda_jax.runtime.errors import UserError


class Places(NamedTuple):
    features: list[int | None]  # None: this table lacks it
    label: int | None
    split: int | None
    site: int | None
    sides: dict[str, int]  # the positions of the PERSON and the `side_columns` that are present


def places_in(
    table: Table,
    schema: Schema,
    settings: DataSettings,
    mends: Mends,
    sides: Mapping[str, Sequence[str]] = {},
) -> Places:
    """Finds the positions of the schema's features, label and other columns in a table.

    `sides` has the headings of further columns to find, as `side_columns.wanted` gives them.
    """
    is_by_name = bool(table.names) and schema.is_named
    times = sides.get(TIME, ())
    names = table.headings if is_by_name else _names_by_position(table, schema, settings, times)
    exact = {name: at for at, name in enumerate(names)}
    own = {*schema.headings}
    find = finder(["" if name in own else name for name in names])
    features = [exact[n] if n in exact else find(n) for n in schema.features]
    if is_by_name and (None in features or mends):
        features = _with_other_headings(table, schema, features, mends)
    missing = [name for name, at in zip(schema.features, features, strict=True) if at is None]
    strangers = [n for at, n in enumerate(names) if n not in own and at not in features]
    # Where other names stand in their place, most likely they were renamed.
    if len(missing) == len(features) or min(len(missing), len(strangers)) > len(features) / 2:
        _require_upright(table, schema)
        raise UserError(
            f"{table.where}: lacks the source's columns {listing(missing)}. It has "
            f"{listing(table.headings)}. Add or rename the missing columns, or give their headings "
            "with the rule `from HEADING` in data.mends."
        )
    if len(exact) < len(names) and (twice := [n for n in schema.features if names.count(n) > 1]):
        raise UserError(f"{table.where}: has two columns named '{twice[0]}'. Rename one.")
    used = {*features}
    rest = ["" if at in used else name for at, name in enumerate(names)]
    label = position(rest, schema.label or settings.label_column)
    if label is None:
        label = label_position(["" if name in own else name for name in rest], "", table.where)
    site = position(rest, settings.domain_column)
    for at, name in enumerate(rest):
        if missing and name and name not in own and at not in (label, site):
            record(Mismatch("stranger", "", name))
    named = settings.group_column not in ("", "none")
    group = position(rest, settings.group_column if named else schema.group)
    found = {PERSON: group}
    for key, headings in sides.items():
        # A subgroup may be a feature, which this table has under a heading of its own.
        feature = position(schema.features, headings[0])
        spots = [None if feature is None else features[feature]]
        spots += [position(names, heading) for heading in headings]
        found[key] = next((at for at in spots if at is not None), None)
    present = {key: at for key, at in found.items() if at is not None}
    return Places(features, label, position(rest, "split"), site, present)


def _require_upright(table: Table, schema: Schema) -> None:
    first: Column = next(table.batches(), [[""]])[0]
    keys = {*map(name_key, schema.features)}
    found = [cell for cell in texts(first).values if name_key(cell) in keys and not is_number(cell)]
    if len(found) > max(1, min(len(keys), len(first)) / 2):
        raise UserError(
            f"{table.where}: is transposed. Its rows are the source's columns, "
            f"{listing(found, 5)}. Save it with a row for each sample."
        )


def _with_other_headings(
    table: Table, schema: Schema, features: list[int | None], mends: Mends
) -> list[int | None]:
    """The features' positions, including those that the table has under another heading.

    Such a heading is named in the user's mends, or is an unambiguous respelling of the source's.
    """
    places = dict(zip(schema.features, features, strict=True))
    for name, mend in mends.items():
        if (at := position(table.headings, mend.heading)) is not None:
            places[name] = at
        elif mend.heading and places[name] is None:
            raise UserError(
                f"data.mends reads {name} from '{mend.heading}', but {table.where} has only these "
                f"columns: {listing(table.headings)}."
            )
    own, used = {*schema.headings}, {*places.values()}
    missing = [name for name, at in places.items() if at is None and schema.format > 1]
    strangers = [n for at, n in enumerate(table.headings) if n not in own and at not in used]
    for name, heading in matched_headings(missing, strangers).items():
        places[name] = table.headings.index(heading)
        record(Mismatch("heading", name, heading))
    return list(places.values())


def _names_by_position(
    table: Table, schema: Schema, settings: DataSettings, times: Sequence[str]
) -> list[str]:
    """The source's names for the columns of a table, where either has no header."""
    names, apart = [""] * table.width, {site_position(table, settings) if table.names else None}
    if schema.is_named:
        _require_upright(table, schema)
    if table.names:
        label = label_position(table.names, settings.label_column, table.where)
        apart.add(label)
        if label is not None:
            names[label] = schema.label or table.names[label]
    free = [at for at in range(table.width) if at not in apart]
    unlabelled = [name for name in schema.headings if name != schema.label or not name]
    used = {*schema.features}
    features = [name for name in schema.headings if name in used]
    unfollowed = [name for name in unlabelled if not name or name not in times]
    # One missing column could be the event or the follow-up time, so the time is only taken to be
    # absent together with the event.
    for layout in (unlabelled, schema.headings, features, unfollowed):
        if len(layout) == len(free):
            for at, name in zip(free, layout, strict=True):
                names[at] = name
            return names
    raise UserError(
        f"{table.where}: has {len(free)} columns, but the source has {len(unlabelled)} besides "
        "its labels. Unless both tables have a header, columns are matched by position. Give this "
        "table the source's columns, in the same order."
    )
