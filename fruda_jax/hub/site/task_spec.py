"""What the source lays down for its federation: the task, the config, and a secret.

Any member hands it on. Its digest, in the source's roster entry, vouches for the copy.
"""

import dataclasses
import hashlib
import json
import math
import secrets
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn, get_args

from fruda_jax import __version__
from fruda_jax.config import plugins
from fruda_jax.config.request import Request
from fruda_jax.config.retired import RETIRED
from fruda_jax.config.schema import Settings
from fruda_jax.config.values import as_stored, from_flat, rules, shared_values
from fruda_jax.data.domain import Kind, Task
from fruda_jax.hub.site import roster_entry
from fruda_jax.hub.wire import names
from fruda_jax.privacy import checks
from fruda_jax.privacy.packet import Guarantee, Packet
from fruda_jax.protocol import consent
from fruda_jax.runs.records import Post
from fruda_jax.runs.workdir import task_from_json
from fruda_jax.runtime.errors import UserError

FORMAT = 2  # format 2 takes the task, the post and the guarantee from the source's packet
NO_NOISE = Guarantee("none", "version 0.2, which added no noise")
LARGEST_BYTES, SECRET_BYTES = 2**24, 32
NOT_PASSED_ON = ("domains", "data.reader", "data.mends", "use_target_labels")
UNTOLD = (
    *("data.ignore", "data.keep", "data.categories", "data.mends"),  # these name columns
    *("data.weight_column", "data.subgroups"),
    *("data.task", "data.time_column", "data.horizon"),  # the task already holds these
)


def domains(source: str, labelled: str, site: str) -> str:
    """The `domains` of a site's own config: the labelled sites, and the site itself."""
    first = Settings(domains=source, labelled=labelled).labelled_names
    if odd := [name for name in first if names.checked_name(name) != name]:
        raise UserError(
            f"the setting `labelled` spells {odd[0]!r} with combining accents (it is not in "
            "Unicode form NFC). Copy the name from the output of `status`."
        )
    return ",".join(dict.fromkeys([*first, site]))


@dataclass(frozen=True)
class TaskSpec:
    content: bytes
    version: str
    values: dict[str, Any]
    task: Task
    post: Post  # the source's
    secret: bytes  # the key that encrypts the roster's entries, so that the hub cannot read them
    guarantee: Guarantee

    @property
    def predates_packets(self) -> bool:
        return self.guarantee is NO_NOISE

    @property
    def source(self) -> str:
        return self.post.domain

    @property
    def labelled(self) -> str:
        return str(self.values.get("labelled", ""))

    @property
    def digest(self) -> str:
        return hashlib.sha256(self.content).hexdigest()

    def is_of(self, packet: Packet) -> bool:
        return (self.post, self.task) == (packet.post, packet.task)

    @classmethod
    def draw_up(cls, settings: Settings, packet: Packet) -> "TaskSpec":
        values = {
            field: Path(value).name if plugins.names_code(field, value) else value
            for field, value in shared_values(settings).items()
            if field not in UNTOLD
        }
        if values["data.group_column"] != "none":  # the task names it, unless it is ignored
            values["data.group_column"] = ""
        content = {
            "format": FORMAT,
            "version": __version__,
            "values": values,
            "task": dataclasses.asdict(packet.task),
            "post": packet.post.to_json(),
            "privacy": packet.guarantee.stored(),
            "secret": secrets.token_hex(SECRET_BYTES),
        }
        return cls.read(json.dumps(content).encode())

    @classmethod
    def read(cls, content: bytes) -> "TaskSpec":
        try:
            stored = json.loads(content, parse_constant=_refuse_constant)
            if stored["format"] not in (1, FORMAT):
                raise ValueError(f"it is not in format 1 or {FORMAT}")
            (post,) = roster_entry.posts_from(json.dumps([stored["post"]]).encode())
            names.checked_name(post.domain)
            secret, task, guarantee = (
                bytes.fromhex(stored["secret"]),
                task_from_json(stored["task"]),
                NO_NOISE,
            )
            if stored["format"] > 1:
                task, guarantee = checks.task(stored["task"]), Guarantee.of(stored["privacy"])
            if len(secret) != SECRET_BYTES:
                raise ValueError("it is incomplete")
            _check(task, post)
            version, values = str(stored["version"]), dict(stored["values"])
            return cls(content, version, values, task, post, secret, guarantee)
        except (ValueError, TypeError, KeyError, RecursionError) as error:
            raise UserError(
                f"the source's task cannot be read: {error}. Install the version of fruda_jax "
                "that the source runs."
            ) from error

    def settings_for(self, site: str, request: Request) -> Settings:
        """The settings of `site`: the source's, but for how it reads its files and its consents."""
        current = {field: value for field, value in self.values.items() if field not in RETIRED}
        if unknown := [field for field in current if field not in rules()]:
            raise UserError(
                f"the source runs fruda_jax {self.version!r}, and sets {unknown[0]!r}, which "
                f"{__version__} does not have. Install the source's version."
            )
        values = request.values | {"domains": domains(self.source, self.labelled, site)}
        for field, theirs in as_stored(current).items():
            if rules()[field].local or field in NOT_PASSED_ON:
                continue
            own = request.given.get(field, theirs)
            if plugins.names_code(field, theirs):
                consent.require_own_code(field, theirs, request.given)
            elif own != theirs and not field.startswith("data."):
                raise UserError(
                    f"{field} is {theirs!r} at the source, which decides it for all sites. Leave "
                    f"out --config.{field}."
                )
            values[field] = own
        settings = from_flat(values)
        consent.require(site, settings, self.task, request.given)
        return settings


def _check(task: Task, post: Post) -> None:
    sides = all(type(side) is int and side > 0 for side in task.shape)
    if not (
        task.kind in get_args(Kind) and sides and math.prod(task.shape) <= checks.LARGEST_SAMPLE
    ):
        raise ValueError("its samples have an impossible kind or shape")
    if not all(type(name) is str for name in task.classes) or not (
        task.classes[1:] or task.is_regression
    ):
        raise ValueError("it names no classes")
    whole = post.summary and len(post.class_prior) == (len(task.classes) or 1)
    if not (whole and isinstance(task.preprocessing, dict)):
        raise ValueError("it is incomplete")


def _refuse_constant(name: str) -> NoReturn:
    raise ValueError("it holds NaN or infinity")
