"""What the user asked for, and what that means for a run that is already stored."""

import hashlib
import json
import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from ml_collections import ConfigDict

from fruda_jax.config import first_release, plugins
from fruda_jax.config.loading import CONFIGS, Overrides, load_config, parsed
from fruda_jax.config.provenance import Shipped, shipped_part, written_fields
from fruda_jax.config.retired import RETIRED, note_retired
from fruda_jax.config.schema import Settings
from fruda_jax.config.values import flat_values, flattened, from_flat, rules
from fruda_jax.data.settings import TFDS

# These fields say which data is meant, so a config's values for them count as set by the user.
ALWAYS_ASKED = ("domains", "data.reader")


class Past(NamedTuple):
    """What a stored run was made with. All of it is JSON."""

    values: dict[str, Any]
    presets: dict[str, list[str]] | None  # as Request.presets; format 1 did not record them


@dataclass(frozen=True)
class Request:
    values: dict[str, Any]  # what a new run would use
    given: dict[str, Any]  # the values that the user set
    config: str
    presets: dict[str, list[str]]

    @classmethod
    def of(cls, config: str | ConfigDict, overrides: Overrides | None = None) -> "Request":
        config = load_config(config) if isinstance(config, str) else config
        values, written = parsed(flattened(config.to_dict())), written_fields(config)
        shipped = shipped_part(config) or _nearest_shipped(values)
        given = {
            field: value
            for field, value in values.items()
            if field in written or value != shipped.values.get(field)
        }
        return cls(values, given, shipped.config, dict(shipped.presets)).setting(overrides or {})

    def setting(self, overrides: Overrides) -> "Request":
        changes = parsed(overrides)
        return replace(self, values=self.values | changes, given=self.given | changes)

    def settings(self, past: Past | None = None) -> Settings:
        """The settings for a new run, or for resuming the stored run `past`.

        A stored run keeps its values, except for those that the user set, which may conflict with
        it.
        """
        if past is None:
            return from_flat(self.values)
        before = past.presets
        if before is None:
            before = first_release.presets_behind(past.values, self.config, self.given)
        asked = {*self.given, *ALWAYS_ASKED}
        for name in before.keys() ^ self.presets.keys():
            asked |= set((before | self.presets)[name])
        kept = {
            field: value
            for field, value in past.values.items()
            if field in rules() and field not in asked and _may_be_kept(field, value)
        }
        return from_flat(self.values | kept)

    def note_kept(self, settings: Settings, past: Past) -> None:
        fresh = flat_values(Settings()) | self.values
        kept = [f"{k}={value}" for k, value in flat_values(settings).items() if value != fresh[k]]
        if kept:
            logging.getLogger("fruda_jax").info(
                "the stored run keeps its earlier settings: %s", ", ".join(kept)
            )
        if not self.given.keys() & RETIRED.keys():  # else the notice has been given
            note_retired(past.values)

    def digest(self) -> str:
        """A hash of what the user said: the config's name, the presets' names and the values set.

        No change to a default or to a preset's content alters it.
        """
        said = [self.config, sorted(self.presets), self.given]
        return hashlib.sha256(json.dumps(said, sort_keys=True).encode()).hexdigest()

    def first_meaning(self) -> dict[str, Any] | None:
        return first_release.meaning(self.config, self.presets, self.given)


def _nearest_shipped(values: Mapping[str, Any]) -> Shipped:
    """The shipped values from which a plain ConfigDict is taken to stem.

    One with every field is taken for a copy of a shipped config. In any other, all values are the
    user's.
    """
    reader = values.get("data.reader")
    if rules().keys() <= values.keys() and reader in {path.stem for path in CONFIGS.glob("*.py")}:
        return shipped_part(load_config(str(CONFIGS / f"{reader}.py"))) or Shipped({})
    return Shipped({})


def _may_be_kept(field: str, value: Any) -> bool:
    if plugins.names_code(field, value):  # neither a workdir nor another node may name code to run
        return False
    if field == "data.root":  # the workdir may have come from another machine
        return value.startswith(TFDS) or Path(value).expanduser().exists()
    return field != "data.cache"
