"""What a command meant to version 0.1.0, whose workdirs do not say which values the user chose.

first_release.json holds that version's defaults, configs and presets. It never changes. In it the
preset "" is a config's base, and the config "" is the user's own, built on the shared presets.
"""

import json
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

_TABLES = json.loads(Path(__file__).with_suffix(".json").read_text())
DEFAULTS: dict[str, Any] = _TABLES["defaults"]
LOCAL = ("data.root", "data.cache", "data.backbone", "data.encoding")
# That version's earliest workdirs lack these two fields, and ran with both turned off.
ABSENT = {"refine.rename": False, "selection.screen": False}


def meaning(
    config: str, presets: Collection[str], given: Mapping[str, Any]
) -> dict[str, Any] | None:
    """The value that version 0.1.0 gave each field for this command, in that version's order.

    It is None if that version would have refused the command.
    """
    layers = _TABLES["configs"].get(config)
    if layers is None or not (set(presets) <= set(layers) and set(given) <= set(DEFAULTS)):
        return None
    values = dict(DEFAULTS)
    for name, layer in layers.items():
        if not name or name in presets:
            values |= layer
    return values | dict(given)


def presets_behind(
    stored: Mapping[str, Any], config: str, given: Collection[str]
) -> dict[str, list[str]]:
    """The presets that explain a stored config, each with the fields that it changes."""
    layers = dict(_TABLES["configs"].get(config, {"": {}}))
    base, found = DEFAULTS | layers.pop(""), {}
    explained = {"domains", *given}
    for name, layer in reversed(layers.items()):  # a later preset overrules an earlier one
        fields = [field for field, value in layer.items() if value != base[field]]
        if all(field in explained or stored.get(field) == layer[field] for field in fields):
            found[name] = fields
            explained |= {field for field in layer if stored.get(field) == layer[field]}
    return found
