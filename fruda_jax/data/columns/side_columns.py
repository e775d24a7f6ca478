"""The columns that are read beside the features: follow-up times, weights and subgroups."""

from collections.abc import Mapping, Sequence

import numpy as np

from fruda_jax.data import continuous
from fruda_jax.data.annotations import Annotations
from fruda_jax.data.classes import listing
from fruda_jax.data.domain import Samples, Task
from fruda_jax.data.layout.names import listed, position
from fruda_jax.data.problems import Problems, note
from fruda_jax.data.settings import DataSettings
from fruda_jax.runtime.errors import UserError

# The first three are also a codebook's roles. A subgroup's key is followed by its column's name.
PERSON, TIME, WEIGHT, SUBGROUP = "person", "time", "weight", "subgroup "
MEANINGS = {TIME: "follow-up time", WEIGHT: "weight"}


def wanted(task: Task, settings: DataSettings) -> dict[str, list[str]]:
    """The headings to look for, for each side column: the site's own first, then the source's."""
    fields = task.preprocessing.get("codebook", {}).get("fields", ())
    declared = {own.get("role"): own["name"] for own in fields}
    found = {WEIGHT: [settings.weight_column, declared.get(WEIGHT, "")]}
    if follow_up := task.preprocessing.get("follow_up"):
        found[TIME] = [settings.time_column, follow_up["column"]]
    return found | {SUBGROUP + name: [name] for name in listed(settings.subgroups)}


def annotations_of(cells: Mapping[str, tuple[Sequence[str], np.ndarray]]) -> Annotations:
    """Builds `Annotations` from each side column's distinct cells and each row's index in them."""

    def numbers(key: str) -> np.ndarray | None:
        if key not in cells:
            return None
        values, codes = cells[key]
        return continuous.numbers_of(np.array(values, str))[codes]

    subgroups = {
        key.removeprefix(SUBGROUP): np.array(values, str)[codes]
        for key, (values, codes) in cells.items()
        if key.startswith(SUBGROUP)
    }
    return Annotations(numbers(WEIGHT), numbers(TIME), subgroups=subgroups)


def check_found(
    site: str, is_source: bool, found: Annotations, task: Task, settings: DataSettings
) -> None:
    """Reports the subgroup and weight columns that the settings name but the site lacks.

    A site may lack a column that others have, which only gives a note. A subgroup that the source
    lacks too is taken for a mistake, and raises an error.
    """
    headings = task.preprocessing.get("table", {}).get("headings", ())
    lacking = {
        name: "subgroups" for name in listed(settings.subgroups) if name not in found.subgroups
    }
    if settings.weight_column and found.weights is None:
        lacking[settings.weight_column] = "weight_column"
    for name, field in lacking.items():
        fault = f"data.{field} names '{name}', but the domain '{site}' has no such column"
        if field == "subgroups" and not is_source and position(headings, name) is None:
            raise UserError(
                f"{fault}, nor has the source. Name one of: {listing([*filter(None, headings)])}."
            )
        note(f"{fault}. This site is read without that column.")


def without_misfits(
    site: str, key: str, values: np.ndarray, is_bad: np.ndarray, rows: Samples | None, task: Task
) -> np.ndarray:
    """Returns the times or weights, and raises an error if `is_bad` marks any.

    With a codebook no row may stop the rest, so the bad values become NaN instead.
    """
    if is_bad.any() and task.has_codebook:
        first = continuous.row_name(rows, int(is_bad.argmax()))
        note(
            f"Domain '{site}': {is_bad.sum():,} rows, such as {first}, have a {MEANINGS[key]} that "
            "is not a number of 0 or more. Their labels are not used."
        )
        return np.where(is_bad, np.nan, values)
    problems = Problems()
    for at in np.flatnonzero(is_bad).tolist():
        found = "missing" if np.isnan(values[at]) else "not a number"
        found = f"negative, {values[at]:g}" if values[at] < 0 else found
        problems.add(
            f"Domain '{site}': the {MEANINGS[key]} of {continuous.row_name(rows, at)} is {found}. "
            f"data.{key}_column needs numbers of 0 or more. Correct the cell"
            + (" or, if it means a missing value, list it in data.missing." if key == TIME else ".")
        )
    problems.stop_if_any()
    return values
