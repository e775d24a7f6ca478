"""What the source lays down for its federation: the task, the config, and a secret.

Any member hands it on. Its digest, in the source's roster entry, vouches for the copy.
"""

import dataclasses
import hashlib
import json
import secrets
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fruda_jax import __version__, frontends
from fruda_jax.config.request import Request
from fruda_jax.config.schema import Settings
from fruda_jax.config.values import as_stored, from_flat, rules, shared_values
from fruda_jax.data.domain import Task
from fruda_jax.errors import UserError
from fruda_jax.hub import cards, names
from fruda_jax.runs.records import Post
from fruda_jax.runs.workdir import task_from_json

FORMAT = 1
LARGEST_BYTES = 2**24
NOT_PASSED_ON = ("domains", "data.reader")


@dataclass(frozen=True)
class Charter:
    content: bytes
    version: str
    values: dict[str, Any]
    task: Task
    post: Post  # the source's
    secret: bytes  # seals the roster's cards from the hub

    @property
    def source(self) -> str:
        return self.post.domain

    @property
    def digest(self) -> str:
        return hashlib.sha256(self.content).hexdigest()

    @classmethod
    def draw_up(cls, settings: Settings, task: Task, post: Post) -> "Charter":
        values = {
            field: Path(value).name if _names_code(field, value) else value
            for field, value in shared_values(settings).items()
        }
        content = {
            "format": FORMAT,
            "version": __version__,
            "values": values,
            "task": dataclasses.asdict(task),
            "post": post.to_json(),
            "secret": secrets.token_hex(32),
        }
        return cls.read(json.dumps(content).encode())

    @classmethod
    def read(cls, content: bytes) -> "Charter":
        try:
            stored = json.loads(content)
            if stored["format"] != FORMAT:
                raise ValueError(f"it is not in format {FORMAT}")
            (post,) = cards.posts_from(json.dumps([stored["post"]]).encode())
            names.checked_name(post.domain)
            secret, task = bytes.fromhex(stored["secret"]), task_from_json(stored["task"])
            if len(secret) != 32 or not post.summary or not isinstance(task.preprocessing, dict):
                raise ValueError("it is incomplete")
            return cls(content, str(stored["version"]), dict(stored["values"]), task, post, secret)
        except (ValueError, TypeError, KeyError, RecursionError) as error:
            raise UserError(
                f"the source's charter cannot be read: {error}. Install the version of fruda_jax "
                "that the source runs."
            ) from error

    def settings_for(self, site: str, request: Request) -> Settings:
        """The source's, but for how the site's own files are read, and what it consents to."""
        if unknown := [field for field in self.values if field not in rules()]:
            raise UserError(
                f"the source runs fruda_jax {self.version!r}, and sets {unknown[0]!r}, which "
                f"{__version__} does not have. Install the source's version."
            )
        values = request.values | {"domains": f"{self.source},{site}"}
        for field, theirs in as_stored(self.values).items():
            if rules()[field].local or field in NOT_PASSED_ON:
                continue
            own = request.given.get(field, theirs)
            if _names_code(field, theirs):
                if field not in request.given:
                    raise UserError(
                        f"the source uses its own code, {theirs!r}, as {field}. A site runs no "
                        f"code that a peer names. Get that file, read it, and give your copy as "
                        f"--config.{field}."
                    )
            elif field == "sync.method" and theirs != "dils" and field not in request.given:
                raise UserError(
                    f"the source sets sync.method to {theirs!r}, under which per-sample features "
                    f"leave every site. If you agree, give the same as --config.{field}."
                )
            elif own != theirs and not field.startswith("data."):
                raise UserError(
                    f"{field} is {theirs!r} at the source, which decides it for all sites. Leave "
                    f"out --config.{field}."
                )
            values[field] = own
        settings = from_flat(values)
        if asked := frontends.model_needing_consent(self.task, settings.data):
            raise UserError(
                f"the source uses the pretrained model {asked[1]!r}. A site fetches no model that "
                f"a peer names. If you agree, give its name or folder as --config.{asked[0]}."
            )
        return settings


def _names_code(field: str, value: Any) -> bool:
    if not isinstance(value, str) or field.startswith("data.") or field == "domains":
        return False
    return ".py" in value or (field == "model.encoder" and ":" in value)
