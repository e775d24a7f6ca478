"""A ConfigDict that can tell the values that the user set from those that the package ships."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from ml_collections import ConfigDict

from fruda_jax.config.values import flattened, is_epsilon


@dataclass
class Shipped:
    values: dict[str, Any]  # of every field, had the user set none
    config: str = ""  # a file of configs/; empty for the user's own
    presets: dict[str, list[str]] = field(default_factory=dict)  # those in use, with their fields


class Config(ConfigDict):
    """Setting a field to the value that it already has is a choice too, so writes are noted."""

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
        """ConfigDict's own would drop the notes from a copy."""
        super().__setstate__(state)
        notes = {name: value for name, value in state.items() if name in ("_origin", "_written")}
        _notes(self).update(copy.deepcopy(notes))


def shipped_part(config: ConfigDict) -> Shipped | None:
    """None for a ConfigDict that was built, or copied, by other means than ours."""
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
    """The instance's own attributes, since setting one on a ConfigDict would add a field."""
    return vars(config)
