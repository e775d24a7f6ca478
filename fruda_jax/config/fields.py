"""Declares a config field together with its meaning and the values it may take."""

import dataclasses
from typing import Any, TypeVar

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Rule:
    meaning: str
    choices: tuple[str, ...] = ()
    low: float | None = None
    high: float | None = None
    local: bool = False  # may differ between nodes and between a run and its resumption
    # The value that describes runs stored before this field existed, or a function that gives it
    # from their values.
    before: Any = None  # None means the field's default


def setting(default: T, meaning: str, **limits: Any) -> T:
    return dataclasses.field(default=default, metadata={"rule": Rule(meaning, **limits)})
