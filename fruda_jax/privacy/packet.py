"""The packet: all that a site tells of its data, as JSON of names and numbers."""

import dataclasses
import json
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from fruda_jax import __version__
from fruda_jax.algorithms.alignment.profile import Profile
from fruda_jax.data.domain import Task
from fruda_jax.models.backbones import trained_parts
from fruda_jax.models.network import Model, Tree
from fruda_jax.privacy import checks
from fruda_jax.runs.records import Post
from fruda_jax.runtime.errors import UserError

# Format 2 adds regression, and 3 a backbone that trains. 4 adds joint figures, the labels' origin,
# a codebook and the LATER facts, and leaves out the settings that are not used.
KIND, FORMAT = "fruda_jax packet", 4
LARGEST_BYTES = 10**8
BYTES_A_NUMBER = 14  # the bytes that one of a model's weights takes as text; seldom more
PARTS = (
    "kind",
    "format",
    "version",
    "privacy",
    "config",
    "task",
    "post",
    "origin",
    "model",
    "profile",
)
LATER = "made", "schema", "samples", "expected_range", "draws", "by_unit"
DECLARED, GUESSED = "codebook", "guessed"


@dataclass(frozen=True)
class Guarantee:
    setting: str  # the value of privacy.epsilon
    lacking: str = ""  # why there is no guarantee, if there is none
    epsilon: float | None = None
    delta: float | None = None
    rho: float | None = None
    unit: str = "row"  # or "person"
    statistics: dict[str, float] = field(default_factory=dict)  # each statistic's share of rho
    # The totals over this packet and the site's earlier ones. Epsilon and delta are None once any
    # packet has had no noise.
    packets: int = 1
    total_epsilon: float | None = None
    total_delta: float | None = None
    made: str = ""  # the date, as YYYY-MM-DD
    schema: str = ""  # whether it was DECLARED, or GUESSED from the rows
    samples: int = 0  # the noisy number of privacy units: rows, or persons
    # The 90% range of the post's accuracy in %, or for regression of its error.
    expected_range: list[float] = field(default_factory=list)
    draws: int = 0  # the draws of noise that gave no packet. They count in the totals
    # Each privacy unit's total epsilon, where units differ and no single total is possible.
    by_unit: dict[str, float] = field(default_factory=dict)

    def stored(self) -> dict[str, Any]:
        """The fields to store, less empty LATER ones, so that an older packet keeps its bytes."""
        return {k: own for k, own in dataclasses.asdict(self).items() if own or k not in LATER}

    @classmethod
    def of(cls, stored: Any) -> "Guarantee":
        found = checks.filled(cls, stored, "its privacy")
        is_whole = all(figure and figure > 0 for figure in (found.epsilon, found.delta, found.rho))
        checks.require(is_whole != bool(found.lacking), "its privacy section is incomplete")
        is_number = re.fullmatch(r"[\s\d.eE+_-]+", found.setting)
        checks.require(
            is_number or found.setting in ("auto", "none"),
            "its setting of privacy.epsilon is unknown",
        )
        is_known = found.schema in ("", DECLARED, GUESSED) and len(found.expected_range) in (0, 2)
        is_known &= {found.unit, *found.by_unit} <= {"row", "person"}
        is_day = re.fullmatch(r"(\d{4}-\d\d-\d\d)?", found.made)
        checks.require(
            is_known and is_day and found.samples >= 0, "its privacy section is malformed"
        )
        return found


@dataclass(frozen=True)
class Packet:
    guarantee: Guarantee
    config: dict[str, Any]  # the fields that decide the model's form, and how files are read
    task: Task
    post: Post
    model: Model
    profile: Profile | None
    # The post of the labelled site that the model stems from, if that is another site.
    origin: Post | None = None
    version: str = __version__

    @property
    def site(self) -> str:
        return self.post.domain

    @property
    def format(self) -> int:
        """The oldest format that can hold this packet, so that the most versions can read it."""
        steps = self.task.preprocessing
        if self.guarantee.made or self.task.label_origin or "joint" in steps.get("reference", ()):
            return 4
        return 3 if "architecture" in steps else 1 + self.task.is_regression

    def text(self) -> str:
        """The packet as JSON, less a backbone's frozen weights, which any site can get itself."""
        has_backbone = "architecture" in self.task.preprocessing
        encoder = trained_parts(self.model.encoder) if has_backbone else self.model.encoder
        parts = (
            *(KIND, self.format, self.version, self.guarantee.stored(), self.config),
            *(dataclasses.asdict(self.task), self.post.to_json()),
            self.origin and self.origin.to_json(),
            _listed({**self.model._asdict(), "encoder": encoder}),
            self.profile and _listed(self.profile.stored()),
        )
        return _laid_out(dict(zip(PARTS, parts, strict=True)), "") + "\n"

    @classmethod
    def parse(cls, content: bytes, where: object) -> "Packet":
        """Parses and checks a packet, which may be a stranger's.

        Whether the model fits the task is for `protocol` to check.
        """
        cure = "Ask its sender for the file again."
        try:
            stored = checks.strict_json(content)
        except (ValueError, RecursionError) as error:
            is_ours = KIND.encode() in content[:200]
            fault = "is cut off or damaged" if is_ours else "is not a packet, or not even JSON"
            raise UserError(f"{where} {fault}: {error}. {cure}") from error
        if not isinstance(stored, dict) or stored.get("kind") != KIND:
            raise UserError(f"{where} is not a packet. Give a file that `fruda share` wrote.")
        if type(stored.get("format")) is int and stored["format"] > FORMAT:
            raise UserError(
                f"{where} is a packet of a newer format, {stored['format']}, and this version "
                f"reads up to {FORMAT}. Upgrade fruda_jax."
            )
        try:
            return cls._of(stored)
        except (ValueError, RecursionError) as error:
            raise UserError(f"{where} is a malformed packet: {error}. {cure}") from error

    @classmethod
    def read(cls, path: Path) -> "Packet":
        try:
            with path.open("rb") as file:
                content = file.read(LARGEST_BYTES + 1)
        except OSError as error:
            raise UserError(
                f"cannot read the packet {path}: {error.strerror}. Check the path."
            ) from error
        if len(content) > LARGEST_BYTES:
            raise UserError(
                f"{path} is too large for a packet: it has over {LARGEST_BYTES:,} bytes."
            )
        return cls.parse(content, path)

    @classmethod
    def _of(cls, stored: dict[str, Any]) -> "Packet":
        checks.exactly(stored, PARTS, "it")
        checks.require(
            type(stored["format"]) is int and stored["format"] > 0,
            "its format is not a positive whole number",
        )
        checks.require(type(stored["version"]) is str, "its version is not a string")
        task, post = checks.task(stored["task"]), checks.post(stored["post"], "its post")
        origin = None if post.class_prior else checks.post(stored["origin"], "its origin")
        checks.require(
            origin or stored["origin"] is None,
            "it comes from a labelled site, but names another site as the origin of its labels",
        )
        checks.require(
            len((origin or post).class_prior) == (len(task.classes) or 1),
            "its class prior does not fit its classes",
        )
        checks.exactly(stored["model"], Model._fields, "its model")
        model, profile = Model(**checks.arrays(stored["model"], "its model")), None
        if stored["profile"] is not None:
            profile = checks.profile(stored["profile"])
        guarantee, config = Guarantee.of(stored["privacy"]), checks.config(stored["config"])
        return cls(guarantee, config, task, post, model, profile, origin, stored["version"])


def _listed(tree: Tree) -> Any:
    """The tree's arrays as lists, with the fewest digits that give the same float32."""
    if isinstance(tree, dict):
        return {name: _listed(part) for name, part in tree.items()}
    return np.asarray(tree, np.float32).astype(str).astype(float).tolist()


def _laid_out(value: Any, indent: str) -> str:
    """JSON laid out for a person to read: a line for each key, and each array on one line."""
    inner = indent + " "
    if isinstance(value, dict) and value:
        lines = (f"{inner}{_laid_out(key, '')}: {_laid_out(value[key], inner)}" for key in value)
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    return json.dumps(value, ensure_ascii=False, allow_nan=False, separators=(",", ":"))
