"""The schema: which of the source's columns are used, and how. It is sent to every node."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from fruda_jax.data.classes import name_key
from fruda_jax.data.columns.table import Declared, Table
from fruda_jax.data.domain import Task
from fruda_jax.data.layout.names import position
from fruda_jax.data.settings import DataSettings
from fruda_jax.runtime.errors import UserError

# Format 2 adds the group column and matches headings that differ in a unit. Format 3 adds
# the remaining fields.
FORMAT = 3


@dataclass(frozen=True)
class Schema:
    kind: str  # table, series or text
    is_named: bool  # if False, the names are positions, counted from 1
    headings: list[str]  # all of the source's, in its order
    label: str
    features: list[str]  # in the model's order
    levels: dict[str, list[str]]  # the levels of each categorical feature
    left_out: list[list[str]]  # name and reason
    group: str = ""  # the column that names each row's person
    format: int = FORMAT
    # The columns without text that are left out as constant, empty or nearly empty.
    constants: list[str] = field(default_factory=list)
    scores: list[str] = field(default_factory=list)  # the features that are a model's probabilities

    @classmethod
    def of(cls, task: Task) -> "Schema | None":
        stored = task.preprocessing.get("table")
        if stored and stored["format"] not in range(1, FORMAT + 1):
            raise UserError(
                "The source's table was described by a newer fruda_jax. Upgrade fruda_jax here."
            )
        return cls(**stored) if stored else None

    def inputs(self) -> list[str]:
        """The names of the model's inputs.

        A category has one input for each level. A single score becomes its logit, and several
        scores become their logarithms.
        """
        inputs: list[str] = []
        for name in self.features:
            read = (
                f"{'log' if self.scores[1:] else 'logit'}({name})" if name in self.scores else name
            )
            inputs += [f"{name}={level}" for level in self.levels.get(name, ())] or [read]
        return inputs

    def with_features(self, features: Iterable[str]) -> "Schema":
        """A copy of the schema with these features, in the model's order.

        A table's named features are sorted by name, so that their order in the source's file does
        not matter. Other features keep the file's order.
        """
        place = {name: at for at, name in enumerate(self.headings)}
        by_name = self.is_named and self.kind == "table"
        order = sorted(features, key=lambda n: (name_key(n), n) if by_name else place[n])
        return replace(self, features=order)

    def stored(self) -> dict[str, Any]:
        return asdict(self)


def site_position(table: Table, settings: DataSettings) -> int | None:
    return position(table.headings, settings.domain_column) if settings.domain_column else None


def known_columns(task: Task) -> Sequence[str]:
    """The source's names for its features, by which another table's header is found."""
    if (schema := Schema.of(task)) and task.has_codebook:
        fields = task.preprocessing["codebook"]["fields"]
        sides = (own["name"] for own in fields if own.get("role") in ("time", "weight"))
        used = {*schema.features, schema.label, schema.group, "split", *sides}
        return Declared.of([name * (name in used) for name in schema.headings], schema.label)
    if schema:
        return schema.features if schema.is_named else ()
    return task.preprocessing.get("columns", ())


def names_of(task: Task) -> set[tuple[str, str]]:
    """The names that a task contains, as pairs.

    A heading is (heading, ""), a category's level is (heading, level), and a class is ("", class).
    """
    schema = Schema.of(task)
    groups = {"": task.classes, **(schema.levels if schema else {})}
    values = {(group, name_key(value)) for group, own in groups.items() for value in own}
    return values | {(heading, "") for heading in (schema.headings if schema else ()) if heading}
