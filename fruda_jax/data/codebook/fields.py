"""A codebook and its fields. Each cell is read by itself, never by its neighbours."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from fruda_jax.data.classes import class_finder, name_key
from fruda_jax.data.columns.numbers import GAPS, NO_AND_YES, TEXT_GAPS, TRUTHS, parse_cell
from fruda_jax.data.columns.side_columns import PERSON, TIME, WEIGHT
from fruda_jax.data.columns.units import measurement
from fruda_jax.runtime.errors import UserError

FORMAT = 1
LABEL, TEXT, IGNORE = "label", "text", "ignore"
ROLES = LABEL, PERSON, TEXT, TIME, WEIGHT, IGNORE
NUMBERS = "number", "integer", "year"
# The bound on a number's magnitude, so that single precision holds every step of a model.
LARGEST = 1e24
GAP, OTHER = -2, -1  # codes for a missing and an unlisted value, in place of a level's index
_USUAL_TRUTHS = TRUTHS | {"1": 1.0, "0": 0.0}
_USUAL_TRUTHS |= {word: float(at) for pair in NO_AND_YES for at, word in enumerate(pair)}


@dataclass(frozen=True)
class Field:
    name: str
    type: str = "any"
    role: str = ""  # empty for a feature
    values: tuple[str, ...] = ()  # a category's levels, or the label's classes
    minimum: float | None = None
    maximum: float | None = None
    gaps: tuple[str, ...] = ()
    truths: tuple[tuple[str, ...], tuple[str, ...]] = ((), ())  # the words for false, and for true
    mark: str = ""  # the decimal mark; empty means that the file's is used

    @property
    def is_number(self) -> bool:
        return not self.values and self.type in (*NUMBERS, "boolean")

    @cached_property
    def gap_keys(self) -> frozenset[str]:
        """The `name_key`s that mean a missing value. A category's levels never do, even NA."""
        usual = GAPS if self.is_number else TEXT_GAPS
        return frozenset({*usual, *map(name_key, self.gaps)} - {*self.levels})

    @cached_property
    def gap_numbers(self) -> list[float]:
        return [n for gap in self.gaps if not math.isnan(n := parse_cell(gap, self.mark or "."))]

    @cached_property
    def levels(self) -> dict[str, int]:
        """Maps the `name_key` of each accepted spelling to its index in `values`."""
        words = self._truths if self.type == "boolean" and self.values else {}
        return {word: int(at) for word, at in words.items()} | class_finder(self.values)

    @cached_property
    def _truths(self) -> dict[str, float]:
        own = {name_key(word): float(at) for at, words in enumerate(self.truths) for word in words}
        return own if all(self.truths) else _USUAL_TRUTHS | own

    def level(self, cell: str) -> int:
        key = name_key(cell)
        return GAP if key in self.gap_keys else self.levels.get(key, OTHER)

    def number(self, cell: str, mark: str) -> float | None:
        """Parses a cell as a number: NaN if it is missing, and None if it does not fit the field.

        `mark` is the file's decimal mark.
        """
        if self.type == "boolean":
            key = name_key(cell)
            return math.nan if key in self.gap_keys else self._truths.get(key)
        mark = self.mark or (mark if "," in cell else ".")
        try:
            value = float(cell if "_" not in cell and mark == "." else "")
        except ValueError:
            if name_key(cell) in self.gap_keys:
                return math.nan
            found = measurement(cell)
            text = found.number if found and not found.unit else cell  # `<0.5` is read as 0.5
            value = parse_cell(text, mark)
            if math.isnan(value) and not self.mark:
                value = parse_cell(text, ",")
            if math.isnan(value):
                return None
        if math.isnan(value) or value in self.gap_numbers:
            return math.nan
        return value if abs(value) < LARGEST else None

    def label(self, cell: str, mark: str = ".") -> str:
        """The cell's label as the codebook spells it, or "" for no label.

        A class that the codebook lacks is returned unchanged.
        """
        if self.values:
            at = self.level(cell)
            return self.values[at] if at >= 0 else cell * (at == OTHER)
        value = self.number(cell, mark)
        return repr(value) if value is not None and self.is_plausible(value) else ""

    def is_plausible(self, values: Any) -> Any:
        least = -math.inf if self.minimum is None else self.minimum
        return (values >= least) & (values <= (math.inf if self.maximum is None else self.maximum))

    def stored(self) -> dict[str, Any]:
        """This field in Table Schema form."""
        limits = {"enum": list(self.values), "minimum": self.minimum, "maximum": self.maximum}
        parts = {
            "role": self.role,
            "constraints": {key: own for key, own in limits.items() if own not in (None, [])},
            "missingValues": list(self.gaps),
            "falseValues": list(self.truths[0]),
            "trueValues": list(self.truths[1]),
            "decimalChar": self.mark,
        }
        return {"name": self.name, "type": self.type} | {k: own for k, own in parts.items() if own}


@dataclass(frozen=True)
class Codebook:
    """A table's declared fields, with every role assigned.

    An unused column keeps its position, and has no name.
    """

    fields: tuple[Field, ...]

    @cached_property
    def by_name(self) -> dict[str, Field]:
        return {field.name: field for field in self.fields if field.name}

    def with_role(self, role: str) -> list[Field]:
        return [field for field in self.fields if field.role == role]

    @property
    def label(self) -> Field:
        return self.with_role(LABEL)[0]

    def with_numbered_classes(self, names: Sequence[str]) -> "Codebook":
        """A copy whose classes are indices into `names`, as an estimator gives its labels."""
        label = self.label
        if unknown := [name for name in names if label.level(name) < 0]:
            raise UserError(f"The codebook's field '{label.name}' lacks the class '{unknown[0]}'.")
        numbered = Field(label.name, "string", LABEL, tuple(map(str, range(len(names)))))
        return Codebook(tuple(numbered if field is label else field for field in self.fields))

    def without_unused(self) -> "Codebook":
        unused = Field("", role=IGNORE)
        kept = (replace(f, values=()) if f.role == PERSON else f for f in self.fields)
        return Codebook(tuple(unused if field.role == IGNORE else field for field in kept))

    def stored(self) -> dict[str, Any]:
        return {"format": FORMAT, "fields": [field.stored() for field in self.fields]}
