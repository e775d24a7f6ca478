"""Works out the schema from the source's tables."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from fruda_jax.data.classes import listing, name_key
from fruda_jax.data.columns import roles, side_columns
from fruda_jax.data.columns.cells import Cells, take, texts
from fruda_jax.data.columns.column_stats import LONGEST_LEVEL, ColumnStats
from fruda_jax.data.columns.roles import CONSTANT, EMPTY, NEARLY_EMPTY
from fruda_jax.data.columns.schema import Schema, site_position
from fruda_jax.data.columns.table import Batch, Table
from fruda_jax.data.columns.vectors import spread
from fruda_jax.data.domain import FEWEST_SAMPLES
from fruda_jax.data.layout.names import SPLITS, finder, label_position, listed, matching, position
from fruda_jax.data.settings import DataSettings
from fruda_jax.runtime.errors import UserError

# The most levels kept for a category. They are its commonest values, and each becomes an input.
MOST_LEVELS = 100
ALL_RARE = f"no value is held by {FEWEST_SAMPLES} rows"
USELESS = CONSTANT, EMPTY, NEARLY_EMPTY, ALL_RARE  # reasons to leave a column out


def infer_schema(
    tables: Sequence[Table], site: str, settings: DataSettings, label: str | None = None
) -> Schema:
    """Infers the schema from the source's tables.

    `label` is the name of labels that are given apart from the tables, or "" if they have no name.
    """
    tables = [spread(table, settings) for table in tables]
    table = tables[0]
    ignored, kept, coded = (_matching(table, f, settings) for f in ("ignore", "keep", "categories"))
    columns, where = _profiles(tables, site, settings, coded), table.where
    is_named, kept = bool(table.names), kept | coded
    scores = _score_positions(table, columns, settings)
    sides = _side_positions(table, settings)
    marks = {site_position(table, settings), _split_position(columns), *scores, *sides}
    chosen = _named_label(table, ignored | marks, label, settings)
    reasons = {at: roles.why_unused(c, is_named) for at, c in enumerate(columns)}
    if settings.kind == "series":  # a time step may well be constant
        reasons = {at: "" if why == CONSTANT else why for at, why in reasons.items()}
    unused = dict(reasons)  # an id in data.ignore can still group the rows
    reasons |= {at: "" for at in kept if columns[at].filled} | dict.fromkeys(ignored, "data.ignore")
    group = _group_position(table, columns, unused, {chosen, *marks, *kept}, settings)
    if group is not None:
        reasons[group] = "ids, whose rows stay together"
    reasons |= sides
    free = [at for at in reasons if not reasons[at] and at not in marks]
    if chosen is None and label is None and _is_followed_up([columns[at] for at in free], settings):
        guess = roles.guess_event([columns[at] for at in free])
        chosen = next((at for at in free if columns[at] is guess), None)
    prose = [at for at in free if at != chosen and roles.is_prose(columns[at])]
    if chosen is None and label is None and settings.task != "regression":
        guess = roles.guess_label([columns[at] for at in free if at not in prose], where, is_named)
        chosen = next((at for at in free if columns[at] is guess), None)
    elif chosen is not None and label is None and not settings.label_column:
        roles.check_unrivalled(columns[chosen], [columns[at] for at in free], where)
    free = [at for at in free if at != chosen]
    levels = {at: _levels(columns[at]) for at in free if columns[at].is_text}
    usable = [at for at in free if at not in prose and levels.get(at, True)]
    kind = _kind(settings.kind, [columns[at] for at in prose], len(usable) + 4 * len(scores), where)
    if scores and kind != "table":
        raise UserError(
            f"data.score_column is for tables, but data.kind is {kind}. Unset one of the two."
        )
    if kind == "text":
        varied = [at for at in levels if columns[at].is_varied]
        used = sorted({*prose, *(kept & {*levels})}) or varied or list(levels)
    else:
        used = [at for at in usable if kind == "table" or at not in levels]
    for at in set(free) - set(used):
        reasons[at] = _why_not(kind, at in prose, at in levels)
    used, reasons = used + scores, reasons | dict.fromkeys(scores, "")
    left_out = [[columns[at].name, why] for at, why in reasons.items() if why and at != chosen]
    if not used:
        said = listing([f"{name} ({why})" for name, why in left_out])
        raise UserError(
            f"{where}: has no column of features besides the labels. Left out: {said}. Add the "
            "features, or overrule this with data.keep or data.kind."
        )
    for name, count in Counter(column.name for column in columns).items():
        if count > 1 and any(columns[at].name == name for at in (*used, chosen) if at is not None):
            raise UserError(f"{where}: has two columns named '{name}'. Rename one.")
    once = {name for name, count in Counter(table.headings).items() if name and count == 1}
    constant = [
        columns[at] for at, why in reasons.items() if why in USELESS and at not in {chosen, *marks}
    ]
    schema = Schema(
        kind,
        is_named,
        table.headings,
        (label or "") if chosen is None else columns[chosen].name,
        [columns[at].name for at in used],
        {columns[at].name: levels[at] for at in used if kind == "table" and at in levels},
        left_out,
        "" if group is None else columns[group].name,
        scores=[columns[at].name for at in scores],
        constants=[c.name for c in constant if c.name in once and not (c.is_text or c.texts)],
    )
    return schema.with_features(schema.features)


def _is_followed_up(columns: Sequence[ColumnStats], settings: DataSettings) -> bool:
    """Whether this is survival data, by the settings or by columns named `time` and `event`."""
    names = {name_key(column.name) for column in columns}
    is_asked = settings.time_column or settings.horizon
    return bool(is_asked or ({"time", "event"} <= names and settings.task != "regression"))


def _side_positions(table: Table, settings: DataSettings) -> dict[int, str]:
    """Maps the positions of the follow-up time and weight columns to why each is no feature."""
    found: dict[int, str] = {}
    for key, meaning in side_columns.MEANINGS.items():
        if not (name := getattr(settings, f"{key}_column")):
            continue
        at = position(table.headings, name)
        if at is None or at in found or at == position(table.headings, settings.label_column):
            raise UserError(
                f"data.{key}_column is '{name}', but {table.where} has no such column, or the "
                f"column already has another role. The columns are: {listing(table.headings)}. "
                f"Name the one with each row's {meaning}."
            )
        found[at] = f"the {meaning}"
    return found


def _score_positions(table: Table, columns: list[ColumnStats], settings: DataSettings) -> list[int]:
    found: list[int] = []
    for name in listed(settings.score_column):
        at = position(table.headings, name)
        if at is None or at in found or at == position(table.headings, settings.label_column):
            raise UserError(
                f"data.score_column names '{name}', which is not a column of {table.where}, or is "
                f"the label, or is named twice. The columns are: {listing(table.headings)}. Name "
                "each column of probabilities once."
            )
        if columns[at].is_text:
            raise UserError(
                f"{table.where}: the score column '{name}' holds text, not probabilities."
            )
        found.append(at)
    return found


def _group_position(
    table: Table,
    columns: list[ColumnStats],
    reasons: dict[int, str],
    taken: set[int | None],
    settings: DataSettings,
) -> int | None:
    if settings.group_column == "none":
        return None
    if not settings.group_column:
        free = [at for at in reasons if at not in taken]
        why = [reasons[at] for at in free]
        guess = roles.guess_group([columns[at] for at in free], why)
        return next((at for at in free if columns[at] is guess), None)
    if (at := position(table.headings, settings.group_column)) is None or at in taken:
        others = [name for at, name in enumerate(table.headings) if at not in taken]
        raise UserError(
            f"data.group_column is '{settings.group_column}', but {table.where} has no such "
            "column, or the column already has another role. Name the column that identifies each "
            f"row's person, from among: {listing(others)}."
        )
    return at


def _kind(wanted: str, prose: list[ColumnStats], others: int, where: str) -> str:
    if wanted not in ("auto", "table", "series", "text"):
        raise UserError(
            f"{where}: is a table, but data.kind is {wanted}. Give that kind of data as files or "
            "arrays, or leave data.kind at auto."
        )
    is_text = prose and (not others or (others <= 3 and any(map(roles.is_named_as_prose, prose))))
    return wanted if wanted != "auto" else "text" if is_text else "table"


def _why_not(kind: str, is_prose: bool, is_text: bool) -> str:
    if kind != "table":
        return "not the text" if kind == "text" else "not numbers"
    if is_prose:
        return "prose, which data.kind=text would use"
    return ALL_RARE if is_text else ""


def _levels(column: ColumnStats) -> list[str]:
    """A category's levels: its commonest values, each in a spelling that enough rows share."""
    counts: Counter[str] = Counter()
    for value, count in column.counts.items():
        counts[name_key(value)] += count
    spellings = {name_key(v): v for v, n in sorted(column.counts.items()) if n >= FEWEST_SAMPLES}
    common = sorted(
        (-n, key) for key, n in counts.items() if n >= FEWEST_SAMPLES and len(key) <= LONGEST_LEVEL
    )[:MOST_LEVELS]
    return [spellings.get(key, key) for key in sorted(key for _, key in common)]


def _named_label(
    table: Table, taken: set[int | None], given: str | None, settings: DataSettings
) -> int | None:
    chosen = position(table.headings, settings.label_column) if settings.label_column else None
    if given is not None:
        # A copy of the labels must not become a feature.
        copies = (position(table.headings, name) for name in (given, "label", "labels", "target"))
        return next((at for at in (chosen, *copies) if at is not None), None)
    if chosen is None and len(listed(settings.label_column)) > 1:
        raise UserError(
            f"data.label_column names several labels, '{settings.label_column}'. A model learns "
            "only one label per sample. Make a run for each label, with the others in data.ignore."
        )
    if settings.label_column and chosen is None:
        raise UserError(
            f"{table.where}: has no column '{settings.label_column}'. Set data.label_column to "
            f"one of: {listing(table.headings)}."
        )
    names = ["" if at in taken else name for at, name in enumerate(table.headings)]
    return chosen if chosen is not None else label_position(names, "", table.where)


def _split_position(columns: list[ColumnStats]) -> int | None:
    at = position([column.name for column in columns], "split")
    is_split = at is not None and any(value.lower() in SPLITS for value in columns[at].counts)
    return at if is_split else None


def _matching(table: Table, field: str, settings: DataSettings) -> set[int]:
    found: set[int] = set()
    for pattern in listed(getattr(settings, field)):
        if not (matches := {*matching(table.headings, pattern)}):
            raise UserError(
                f"data.{field} names '{pattern}', but {table.where} has only these columns: "
                f"{listing(table.headings)}. Correct or remove the name."
            )
        found |= matches
    return found


def _profiles(
    tables: Sequence[Table], site: str, settings: DataSettings, coded: set[int]
) -> list[ColumnStats]:
    columns = [
        ColumnStats(name, at in coded or name in tables[0].categories)
        for at, name in enumerate(tables[0].headings)
    ]
    for table in tables:
        cells, is_alike = Cells(table.mark, settings), table.headings == tables[0].headings
        find = finder(table.headings)
        places = [at if is_alike else find(column.name) for at, column in enumerate(columns)]
        for batch in _batches_of_site(table, site, settings):
            found = [
                (c, batch[at]) for c, at in zip(columns, places, strict=True) if at is not None
            ]
            parsed = cells.parsed([own for _, own in found])
            for (column, own), numbers in zip(found, parsed, strict=True):
                column.add(own, cells, numbers)
    if not columns or not columns[0].rows:
        raise UserError(f"{tables[0].where}: has no rows below its header. Give one sample a row.")
    return columns


def _batches_of_site(table: Table, site: str, settings: DataSettings) -> Iterator[Batch]:
    at = site_position(table, settings)
    for batch in table.batches():
        if at is None:
            yield batch
            continue
        values, codes = texts(batch[at])
        rows = np.flatnonzero(np.array([name_key(v) == name_key(site) for v in values])[codes])
        if len(rows):
            yield [take(column, rows) for column in batch]
