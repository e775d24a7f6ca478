"""Checks that a packet holds only what it may. Each raises a ValueError that names the fault.

They apply in both directions: a site's own packet must pass them too.
"""

import dataclasses
import json
import math
import re
from collections.abc import Iterable, Mapping
from typing import Any, NoReturn, TypeVar

import numpy as np

from fruda_jax.algorithms.alignment.profile import STORED_FIELDS, Profile, is_sound
from fruda_jax.config.values import from_flat
from fruda_jax.data.classes import name_key, ordered
from fruda_jax.data.codebook import table_schema
from fruda_jax.data.columns.schema import FORMAT as SCHEMA_FORMAT
from fruda_jax.data.columns.schema import Schema
from fruda_jax.data.comparison import channels, inputs
from fruda_jax.data.comparison import series as paces
from fruda_jax.data.comparison.joint import Joint
from fruda_jax.data.comparison.reference import Column, Reference
from fruda_jax.data.continuous import LARGEST as LARGEST_LABEL
from fruda_jax.data.domain import Task
from fruda_jax.data.outcomes import horizon
from fruda_jax.frontends import series, siglip
from fruda_jax.models.architectures import ARCHITECTURES, POOLING
from fruda_jax.runs.records import STORED_AS, Post, conforms
from fruda_jax.runtime.errors import UserError

CONFIG = (
    *("seed", "adapt.moves", "augment.enabled", "augment.colour"),
    *(f"model.{name}" for name in ("encoder", "width", "features", "standardise", "batch_norm")),
    "model.train",
    *(f"data.{name}" for name in ("kind", "image_input", "image_size", "audio_input")),
    *(f"data.{name}" for name in ("sample_rate", "missing", "label_column", "test_fraction")),
)
LARGEST_SAMPLE, LARGEST_SIDE, LONGEST_SERIES, LONGEST_NAME = 2**26, 2048, 2**22, 200
# For each front end and kind: the steps that a task must have, and those that it may have.
_MODEL, _BACKBONE = ("model", "model_digest"), ("backbone", "backbone_digest", "image_size")
STEPS: dict[tuple[str, str], tuple[tuple[str, ...], tuple[str, ...]]] = {
    ("table", "features"): (
        (),
        ("table", "columns", "fills", "reference", "marked_gaps", "histogram", "features"),
    ),
    ("series", "features"): ((*_MODEL, "series_shape"), ("table", "reference", "series_a_file")),
    ("text", "features"): (_MODEL, ("table",)),
    ("audio", "features"): ((*_MODEL, "sample_rate", "pooling"), ()),
    ("audio", "audio"): (("sample_rate",), ()),
    ("pixels", "image"): ((), ("frame", "class_numbers")),
    ("photos", "features"): (_BACKBONE, ("pooling", "class_numbers")),
    ("photos", "image"): ((*_BACKBONE, "architecture"), ("class_numbers",)),
    ("photos", "feature_map"): (_BACKBONE, ("class_numbers",)),
}
_OF_ANY_TASK = (
    *("array_a_file", "regression", "label_origin", "codebook"),
    *("follow_up", "usual_follow_up", "known_at_baseline"),
)
_TYPES: dict[str, Any] = {
    **dict.fromkeys([*_MODEL, *_BACKBONE[:2], "features", "architecture"], str),
    **dict.fromkeys(["series_a_file", "array_a_file", "histogram", "regression"], bool),
    **dict.fromkeys(["image_size", "sample_rate", "frame"], int),
    **dict.fromkeys(["columns", "marked_gaps", "class_numbers", "known_at_baseline"], list[str]),
    **{
        "label_origin": float,
        "fills": list[float],
        "series_shape": list[int],
        "pooling": list,
        "table": dict,
        "reference": dict,
        "codebook": dict,
        "follow_up": dict,
        "usual_follow_up": float,
    },
}
_CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\ud800-\udfff]")
T = TypeVar("T")


def require(condition: Any, fault: str) -> None:
    if not condition:
        raise ValueError(fault)


def exactly(stored: Any, names: Iterable[str], what: str) -> None:
    require(isinstance(stored, dict), f"{what} is not an object")
    for name in sorted(stored.keys() ^ set(names)):
        raise ValueError(
            f"{what} {'has the unknown part' if name in stored else 'lacks'} {name[:40]!r}"
        )


def strict_json(content: bytes) -> Any:
    """Parses JSON, and refuses repeated keys, absurd numbers and control characters.

    A repeated key would show a reviewer one value and a program another.
    """

    def refuse(name: str) -> NoReturn:
        raise ValueError(f"it holds {name}")

    def once_each(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        require(len(found := dict(pairs)) == len(pairs), "it names a part twice")
        _require_plain(pairs)
        return found

    def whole(digits: str) -> int:
        require(len(digits) < 20, "it holds an absurd number")
        return int(digits)

    return json.loads(content, parse_int=whole, parse_constant=refuse, object_pairs_hook=once_each)


def filled(kind: type[T], stored: Any, what: str, keys: Mapping[str, str] | None = None) -> T:
    """Builds the dataclass `kind` from `stored`, and checks each field's type.

    A field that has a default may be left out. `keys` maps a field to its stored key, where that is
    not the field's own name.
    """
    require(isinstance(stored, dict), f"{what} is not an object")
    fields = {
        key: field
        for field in dataclasses.fields(kind)  # type: ignore[arg-type]
        if (key := (keys or {}).get(field.name, field.name)) in stored
        or field.default is field.default_factory
    }
    exactly(stored, fields, what)
    for key, field in fields.items():
        require(conforms(stored[key], field.type), f"in {what}, {key} is of the wrong type")
    return kind(**{field.name: stored[key] for key, field in fields.items()})


def post(stored: Any, what: str) -> Post:
    found = filled(Post, stored, what, STORED_AS)
    require(found.is_possible, f"{what} holds a figure that no model could have")
    is_name = found.domain == found.domain.strip() and found.domain.isprintable()
    require(is_name and 0 < len(found.domain) <= LONGEST_NAME, f"{what} has no valid site name")
    return found


def config(stored: Any) -> dict[str, Any]:
    """Checks a packet's config, which holds the fields that its kind of data uses.

    A packet older than format 4 holds all the fields of CONFIG.
    """
    require(isinstance(stored, dict), "its config is not an object")
    exactly(stored, {"model.encoder", *(stored.keys() & {*CONFIG})}, "its config")
    try:
        settings = from_flat(stored | {"domains": "any,two"})
    except UserError as error:
        raise ValueError(f"in its config, {error}".rstrip(".")) from error
    sizes = settings.model.width, settings.model.features, settings.data.image_size
    require(max(sizes) <= 2**16 and abs(settings.seed) < 2**63, "its config holds an absurd number")
    require(settings.data.sample_rate <= 10**6, "its config holds an absurd sampling rate")
    return dict(stored)


def arrays(stored: Any, what: str) -> Any:
    if isinstance(stored, dict):
        return {name: arrays(part, f"{what}'s {name[:40]!r}") for name, part in stored.items()}
    try:
        values = np.array(stored)
    except ValueError:
        values = np.array("")
    require(values.dtype.kind in "if", f"{what} is not an array of numbers")
    require((np.abs(values) < 1e38).all(), f"{what} holds an absurd number")
    return values.astype(np.float32)


def profile(stored: Any) -> Profile:
    exactly(stored, STORED_FIELDS, "its profile")
    found = Profile.from_stored(arrays(stored, "its profile"))
    is_whole = all(isinstance(part, np.ndarray) and part.size for part in found)
    require(is_whole and is_sound(found), "no samples could have given its profile")
    return found


def task(stored: Any) -> Task:
    types: dict[str, Any] = {"kind": str, "shape": list[int], "classes": list[str]}
    types |= {"preprocessing": dict, "grey_source": bool, "frontend": str}
    exactly(stored, types, "its task")
    for name, kind in types.items():
        require(conforms(stored[name], kind), f"in its task, {name} is of the wrong type")
    found = Task(**stored | {"shape": tuple(stored["shape"]), "classes": tuple(stored["classes"])})
    require((found.frontend, found.kind) in STEPS, "its samples are of an unknown kind")
    sides = 1 if found.kind == "features" else 3
    is_possible = len(found.shape) == sides and 0 < math.prod(found.shape) <= LARGEST_SAMPLE
    require(is_possible, "its samples have an impossible shape")
    keys = {name_key(name) for name in found.classes} - {""}
    if found.is_regression:
        require(
            not found.classes and found.kind == "features",
            "it is marked as regression, but has classes or its samples are not feature vectors",
        )
    else:
        require(
            len(keys) == len(found.classes) >= 2, "it does not name two or more classes, each once"
        )

    steps, (needed, allowed) = found.preprocessing, STEPS[found.frontend, found.kind]
    exactly(
        steps,
        {
            *needed,
            *(steps.keys() & {*allowed, *_OF_ANY_TASK}),
        },
        "its task's preprocessing",
    )
    for name, step in steps.items():
        require(conforms(step, _TYPES[name]), f"in its task, {name} is of the wrong type")
    require(0 < steps.get("image_size", 1) <= LARGEST_SIDE, "its images have an impossible size")
    require(steps.get("frame", 0) <= LARGEST_SIDE, "its images have an impossible size")
    require(1000 <= steps.get("sample_rate", 1000) <= 10**6, "its sampling rate is absurd")
    require(steps.get("architecture", "resnet50") in ARCHITECTURES, "its network is unknown")
    if "pooling" in steps:
        is_usual = steps["pooling"] in (POOLING, siglip.POOLING) or conforms(
            steps["pooling"], list[int]
        )
        require(is_usual, "its pooling is unknown")
    if "table" in steps:
        _schema(filled(Schema, steps["table"], "its table"), found)
    if "follow_up" in steps:
        _follow_up(found)
    if "codebook" in steps:
        _codebook(found)
    require(abs(found.label_origin) < LARGEST_LABEL, "the origin of its labels is absurd")
    if found.frontend == "table":
        _columns(found)
    elif found.frontend == "series":
        _series_shape(found)
    if "reference" in steps:
        _reference(found)
    if found.frontend == "series":
        _paces(found)
    return found


def _schema(schema: Schema, found: Task) -> None:
    require(1 <= schema.format <= SCHEMA_FORMAT, "its table is of a newer format")
    require(schema.kind == found.frontend, "its table and its samples are of different kinds")
    features = set(schema.features)
    require(
        0 < len(features) == len(schema.features),
        "its table has no columns, or names a column twice",
    )
    require(schema.levels.keys() <= features <= {*schema.headings}, "its table's columns disagree")
    are_numbers = {*schema.scores} <= features - schema.levels.keys() and schema.kind == "table"
    require(
        are_numbers or not schema.scores,
        "its score columns are not among its table's numeric columns",
    )
    require(all(schema.levels.values()), "a categorical column of its table has no values")
    require(not schema.levels or schema.kind == "table", "only a table can have categories")
    require(not (schema.left_out or schema.constants), "it names columns that are left out")


def _follow_up(found: Task) -> None:
    steps = found.preprocessing
    exactly(own := steps["follow_up"], ("column", "horizon"), "its follow-up")
    is_typed = conforms(own["column"], str) and conforms(own["horizon"], float)
    is_possible = is_typed and own["horizon"] > 0 and steps.get("usual_follow_up", 0) >= 0
    require(is_possible and "table" in steps, "its horizon or its follow-up is invalid")
    require(
        found.classes == horizon.CLASSES,
        "it has a horizon, but not the classes that go with a horizon",
    )


def _codebook(found: Task) -> None:
    try:
        codebook, schema = table_schema.of_task(found), Schema.of(found)
    except UserError as error:
        raise ValueError(str(error).rstrip(".")) from error
    require(codebook and schema, "its codebook describes no table")
    assert codebook and schema
    require(codebook.stored() == found.preprocessing["codebook"], "its codebook has unknown parts")
    fields = codebook.by_name
    is_alike = [field.name for field in codebook.fields] == schema.headings and all(
        list(fields[name].values) == schema.levels.get(name, []) for name in schema.features
    )
    is_alike &= codebook.label.name == schema.label and schema.is_named
    is_alike &= (
        ordered(codebook.label.values) == found.classes or "follow_up" in found.preprocessing
    )
    require(is_alike, "its codebook and its table disagree")


def _columns(found: Task) -> None:
    steps, places = found.preprocessing, inputs.places(found)
    require(
        set(found.marked_gaps) <= places.keys(),
        "it has a missing-value indicator for an unknown column",
    )
    width = max((place.stop for place in places.values()), default=0)
    widths = {len(steps[name]) for name in ("columns", "fills") if name in steps}
    is_alike = widths <= {width + len(found.marked_gaps)} == {found.shape[0]}
    require(width and is_alike, "its columns, fills and shape disagree")
    require(
        all(abs(fill) < 1e38 for fill in steps.get("fills", ())),
        "a fill value for missing values is absurd",
    )
    require(
        "reference" in steps or not found.marked_gaps,
        "it has missing-value indicators, but no reference statistics",
    )


def _series_shape(found: Task) -> None:
    shape = found.preprocessing["series_shape"]
    is_possible = len(shape) == 2 and min(shape) > 0 and shape[1] <= 2**12
    require(is_possible and shape[0] <= LONGEST_SERIES, "its series have an impossible shape")
    require(
        series.width(shape) == found.shape[0],
        "its series' shape does not match its number of features",
    )


def _paces(found: Task) -> None:
    shape = found.preprocessing["series_shape"]
    if reference := Reference.of(found):
        require(
            [c.name for c in reference.columns] == [paces.RATE],
            "its reference lacks the frequency of its series",
        )
        lengths = reference.columns[0].common
        require(
            len(lengths) == 3 and min(lengths) >= 1, "its reference lacks the lengths of its series"
        )
        require(
            max(lengths) <= 100 * shape[0] <= 10**4 * min(lengths), "its series' lengths are absurd"
        )
        require(
            all(min(row) > 0 for row in reference.columns[0].quantiles),
            "a frequency of its series is absurd",
        )


def _reference(found: Task) -> None:
    stored = found.preprocessing["reference"]
    exactly(
        stored, {"columns", "format", *(stored.keys() & {"is_noisy", "joint"})}, "its reference"
    )
    require(
        type(stored.get("is_noisy", False)) is bool,
        "in its reference, is_noisy is not true or false",
    )
    if "joint" in stored:
        names = filled(Joint, stored["joint"], "its joint figures").names
        is_table = found.frontend == "table"
        numbers = inputs.places(found).keys() - inputs.levels(found).keys() if is_table else ()
        is_known = {*names} <= {*numbers} if is_table else names == channels.figure_names(found)
        require(is_known, "its joint figures refer to unknown columns")
    require(isinstance(stored["columns"], list), "its reference lists no columns")
    for column in stored["columns"]:
        filled(Column, column, "a column's figures")
    try:
        Reference.of(found)
    except UserError as error:
        raise ValueError(str(error).rstrip(".")) from error


def _require_plain(value: Any) -> None:
    """Refuses control characters, which could steer a terminal, and infinite numbers.

    Lists of numbers, and objects, are checked elsewhere.
    """
    if isinstance(value, str):
        require(not _CONTROL.search(value), "a name in it holds a control character")
    elif isinstance(value, float):  # JSON's 1e999 is read as infinity
        require(math.isfinite(value), "it holds an absurd number")
    elif isinstance(value, list | tuple) and not (value and isinstance(value[0], float)):
        for item in value:
            _require_plain(item)
