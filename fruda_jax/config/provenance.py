"""A ConfigDict that can tell the values that the user set from those that the package ships."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from ml_collections import ConfigDict

from fruda_jax.config.values import flattened, is_epsilon


@dataclass
class Shipped:
    values: dict[str, Any]  # every field's value, had the user set none
    config: str = ""  # a file of configs/; empty for the user's own
    # The presets in use, each with its fields.
    presets: dict[str, list[str]] = field(default_factory=dict)


class Config(ConfigDict):
    """A ConfigDict that notes which fields are written to.

    Setting a field to the value that it already has is a choice too, which no comparison shows.
    """

    @classmethod
    def of(cls, values: Mapping[str, Any]) -> "Config":
        config = cls()
        for dotted, value in values.items():
            section, _, name = dotted.rpartition(".")
            if section and section not in config:
                config[section] = cls()
            (config[section] if section else config)[name] = value
        _notes(config)["_origin"] = Shipped(dict(values))
        config.lock()
        return config

    def __setitem__(self, key: str, value: Any) -> None:
        overwrites = key in self
        super().__setitem__(key, str(value) if is_epsilon(key, value) else value)
        if overwrites:
            _written(self).add(key)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restores the state with its notes, which ConfigDict's method would drop from a copy."""
        super().__setstate__(state)
        notes = {name: value for name, value in state.items() if name in ("_origin", "_written")}
        _notes(self).update(copy.deepcopy(notes))


def shipped_part(config: ConfigDict) -> Shipped | None:
    """The shipped values behind a config, or None if this package did not build or copy it."""
    return vars(config).get("_origin")


def mark_shipped(config: ConfigDict, fields: Mapping[str, Any]) -> None:
    values = flattened(config.to_dict())
    for dotted in fields:
        vars(config)["_origin"].values[dotted] = values[dotted]
        section, _, name = dotted.rpartition(".")
        _written(config[section] if section else config).discard(name)


def written_fields(config: ConfigDict) -> set[str]:
    sections = {name: part for name, part in config.items() if isinstance(part, ConfigDict)}
    inner = {f"{name}.{key}" for name, part in sections.items() for key in _written(part)}
    return _written(config) | inner


def _written(section: ConfigDict) -> set[str]:
    return _notes(section).setdefault("_written", set()) if isinstance(section, Config) else set()


def _notes(config: ConfigDict) -> dict[str, Any]:
    """The config's instance dictionary, since setting an attribute would add a field."""
    return vars(config)
