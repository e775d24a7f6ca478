"""Finds a config file, applies its presets, and applies `--config.FIELD=` flags."""

import difflib
import inspect
import sys
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from fruda_jax.config import presets as shared_presets
from fruda_jax.config.plugins import blaming, import_file
from fruda_jax.config.provenance import Config, mark_shipped, shipped_part
from fruda_jax.config.retired import RETIRED
from fruda_jax.config.schema import Settings
from fruda_jax.config.values import flat_values, parse, rules
from fruda_jax.runtime.errors import UserError

Overrides = Mapping[str, Any]
_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel carries the configs inside the package; a checkout has them beside it.
CONFIGS = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"


def did_you_mean(word: str, known: Iterable[str]) -> str:
    close = difflib.get_close_matches(word, list(known), n=1)
    return f" Did you mean '{close[0]}'?" if close else ""


def default_config() -> ConfigDict:
    return Config.of(flat_values(Settings()) | RETIRED)


def parsed(overrides: Overrides) -> dict[str, Any]:
    """Text is parsed to the field's type."""
    for field in overrides:
        if field not in rules() and field not in RETIRED:
            hint = did_you_mean(field, rules()) or " --help lists the fields."
            raise UserError(f"there is no config field '{field}'.{hint}")
    return {field: parse(field, value) for field, value in overrides.items()}


def override(config: ConfigDict, overrides: Overrides) -> ConfigDict:
    """Sets dotted fields in place."""
    config.update_from_flattened_dict(parsed(overrides))
    return config


def chosen_presets(chosen: str, known: Collection[str]) -> list[str]:
    """In the order of `known`, so that `quick,paper` equals `paper,quick`."""
    names = [name.strip() for name in chosen.split(",") if name.strip()]
    for name in names:
        if name not in known:
            raise UserError(
                f"there is no preset '{name}'.{did_you_mean(name, known)} "
                f"This config has: {', '.join(known)}."
            )
    return [name for name in known if name in names]


def with_presets(base: Overrides, presets: Mapping[str, Overrides], chosen: str) -> ConfigDict:
    """What a file of the user's own says counts as set by the user. What ours say does not."""
    caller = Path(sys._getframe(1).f_code.co_filename).resolve()
    config = override(default_config(), base)
    shipped = shipped_part(config)
    assert shipped
    if caller.parent == CONFIGS:
        shipped.config = caller.stem
        mark_shipped(config, base)
    for name in chosen_presets(chosen, presets):
        override(config, presets[name])
        ours = {name: presets[name]} if shipped.config else _shared_parts(presets[name])
        for preset, fields in ours.items():
            mark_shipped(config, fields)
            shipped.presets[preset] = list(fields)
    return config


def _shared_parts(preset: Overrides) -> dict[str, Overrides]:
    """What a user's preset has taken over, unchanged, from PAPER and QUICK."""
    shared: dict[str, Overrides] = {"paper": shared_presets.PAPER, "quick": shared_presets.QUICK}
    parts: dict[str, Overrides] = {
        name: {field: value for field, value in fields.items() if preset[field] == value}
        for name, fields in shared.items()
        if fields.keys() <= preset.keys()
    }
    return {name: fields for name, fields in parts.items() if fields}


def run_config_file(spec: str, folder: Path = CONFIGS) -> Any:
    """Calls `get_config` of `FILE[:PRESET,...]`. FILE may also be a name in `folder`."""
    name, _, presets = spec.partition(":")
    shipped = folder / f"{Path(name).stem}.py"
    is_shipped_name = Path(name).parent.name in ("", folder.name) and shipped.is_file()
    path = shipped if is_shipped_name and not Path(name).is_file() else Path(name)
    if not path.is_file():
        known = sorted(file.stem for file in folder.glob("*.py"))
        raise UserError(
            f"there is no config '{name}'.{did_you_mean(path.stem, known)} "
            f"Give a file, or one of: {', '.join(known)}."
        )
    get_config = getattr(import_file(path), "get_config", None)
    if get_config is None:
        raise UserError(f"{path} must define get_config(presets).")
    with blaming(str(path)):
        takes_presets = presets or inspect.signature(get_config).parameters
        return get_config(presets) if takes_presets else get_config()


def load_config(spec: str, overrides: Overrides | None = None) -> ConfigDict:
    """Builds a run's config from a name or a file, with its presets.

    Parameters
    ----------
    spec
        A config's name or file, and after a colon any presets, as "rmnist:paper,quick".
    overrides
        Values for config fields, by their dotted names.

    Returns
    -------
    ml_collections.ConfigDict
        The config, locked so that a misspelt field is refused. `run` takes it as `config`.

    Examples
    --------
    >>> import fruda_jax
    >>> fruda_jax.load_config("rmnist:quick", {"adapt.steps": 500}).adapt.steps
    500
    """
    config = run_config_file(spec)
    if not isinstance(config, ConfigDict):
        raise UserError(
            f"{spec} does not describe a single run. If it is an ablation, run it with "
            "fruda_jax.sweep."
        )
    return override(config.lock(), overrides or {})
