"""Converts between dotted field names and typed, checked Settings."""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from functools import cache
from numbers import Real
from typing import Any

from fruda_jax.config import first_release, plugins
from fruda_jax.config.fields import Rule
from fruda_jax.config.retired import RETIRED
from fruda_jax.config.schema import Settings
from fruda_jax.runtime.errors import UserError

_BOOLEANS = {"true": True, "1": True, "yes": True, "false": False, "0": False, "no": False}
_TYPE_NAMES = {bool: "true or false", int: "a whole number", float: "a number", str: "a string"}


def _walk(section: Any, prefix: str = "") -> Iterator[tuple[str, Any, Rule]]:
    for field in dataclasses.fields(section):
        value = getattr(section, field.name)
        if dataclasses.is_dataclass(value):
            yield from _walk(value, f"{field.name}.")
        else:
            yield prefix + field.name, value, field.metadata["rule"]


@cache
def rules() -> dict[str, Rule]:
    return {name: rule for name, _, rule in _walk(Settings())}


def flat_values(settings: Settings) -> dict[str, Any]:
    return {name: value for name, value, _ in _walk(settings)}


def shared_values(settings: Settings) -> dict[str, Any]:
    """The fields that decide the result, on which all nodes and all resumptions must agree."""
    return {name: value for name, value, rule in _walk(settings) if not rule.local}


def differences(first: Mapping[str, Any], second: Mapping[str, Any], how: str) -> str:
    """Describes the fields in which two mappings differ, or returns "" if none does.

    `how` is a template for the two values, such as "was {}, is now {}".
    """
    return "; ".join(
        f"{name} {how.format(repr(first.get(name)), repr(second.get(name)))}"
        for name in {**first, **second}
        if first.get(name) != second.get(name)
    )


@cache
def _defaults() -> dict[str, Any]:
    return flat_values(Settings()) | RETIRED


def is_epsilon(field: str, value: Any) -> bool:
    """Whether the value is an epsilon that is given as a number.

    The field holds text, to allow `auto` and `none`, but accepts a number too.
    """
    return field.endswith("epsilon") and isinstance(value, Real) and not isinstance(value, bool)


def parse(field: str, value: Any) -> Any:
    kind = type(_defaults()[field])
    try:
        if kind is str and (hasattr(value, "__fspath__") or is_epsilon(field, value)):
            value = str(value)
        elif isinstance(value, str) and kind is not str:
            value = _BOOLEANS[value.lower()] if kind is bool else kind(value)
        elif kind is float and type(value) is int:
            value = float(value)
    except (KeyError, ValueError):
        pass
    if not isinstance(value, kind) or (kind is float and not math.isfinite(value)):
        raise UserError(f"{field} must be {_TYPE_NAMES[kind]}, not {value!r}.")
    return value


def _checked(field: str, value: Any) -> Any:
    value, rule = parse(field, value), rules()[field]
    if rule.choices and value not in rule.choices and not plugins.names_code(field, value):
        own = ", or name your own as FILE.py" * plugins.names_code(field, "FILE.py")
        cure = f"Choose from: {', '.join(rule.choices)}{own}"
    elif rule.low is not None and value < rule.low:
        cure = f"It must be at least {rule.low:g}"
    elif rule.high is not None and value > rule.high:
        cure = f"It must be at most {rule.high:g}"
    else:
        return value
    raise UserError(f"{field} ({rule.meaning}) is {value!r}. {cure}.")


def from_flat(values: Mapping[str, Any]) -> Settings:
    """Checked Settings from values by dotted field name.

    Fields that are not given keep their defaults, and retired ones are ignored.
    """
    values = {field: value for field, value in values.items() if field not in RETIRED}
    if unknown := [field for field in values if field not in rules()]:
        raise UserError(f"there is no config field '{unknown[0]}'. --help lists the fields.")
    settings = Settings()
    for field, value in values.items():
        section, _, name = field.rpartition(".")
        change = {name: _checked(field, value)}
        if section:
            change = {section: dataclasses.replace(getattr(settings, section), **change)}
        settings = dataclasses.replace(settings, **change)
    if settings.model.encoder == "backbone":  # the readers must know this, and see only `data`
        data = dataclasses.replace(settings.data, image_input="backbone")
        settings = dataclasses.replace(settings, data=data)
    settings.check()
    return settings


def flattened(config: Mapping[str, Any]) -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, value in config.items():
        inner = value if isinstance(value, Mapping) else None
        flat |= {name: value} if inner is None else {f"{name}.{k}": v for k, v in inner.items()}
    return flat


def from_nested(config: Mapping[str, Any]) -> Settings:
    return from_flat(flattened(config))


def as_stored(config: Mapping[str, Any]) -> dict[str, Any]:
    """A stored config's values, by dotted field name.

    A field added since gets the value that describes what the run did without it. Values that name
    code are marked as `plugins.Stored`, and so cannot be run.
    """
    stored = {
        field: plugins.Stored(value) if plugins.names_code(field, value) else value
        for field, value in flattened(config).items()
    }
    before = {
        field: rule.before(stored) if callable(rule.before) else rule.before
        for field, rule in rules().items()
        if rule.before is not None
    }
    absent = {k: v for k, v in first_release.ABSENT.items() if k in rules()}
    return flat_values(Settings()) | absent | before | stored
