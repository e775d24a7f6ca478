"""A run's folder: its layout, its format's version, and who may write to it."""

import contextlib
import dataclasses
import hashlib
import json
import logging
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import filelock

from fruda_jax.config import plugins
from fruda_jax.config.request import Past
from fruda_jax.config.schema import Settings
from fruda_jax.config.values import as_stored, differences, flat_values, from_flat, shared_values
from fruda_jax.data.domain import Task
from fruda_jax.runs.files import read_json, write_json, writing
from fruda_jax.runtime.cli import CHECKPOINT_SECONDS
from fruda_jax.runtime.errors import UserError

FORMAT = 2
READABLE_FORMATS = (1, 2)  # 2 adds the presets, and fields of models and records
LOCK_SECONDS = 2  # long enough for a job that was just killed to let go


def folder_name(name: str) -> str:
    """A safe folder name for a domain or other name.

    Plain names stay as they are. Others get a hash, so that no two share a folder.
    """
    if re.fullmatch(r"[a-z0-9][a-z0-9_-]{0,63}", name):
        return name
    readable = re.sub(r"[^A-Za-z0-9_-]", "_", name)[:40]
    return f"{readable}+{hashlib.sha256(name.encode()).hexdigest()[:8]}"


def task_from_json(stored: dict[str, Any]) -> Task:
    return Task(**{**stored, "shape": tuple(stored["shape"]), "classes": tuple(stored["classes"])})


@dataclasses.dataclass(frozen=True)
class Workdir:
    path: Path
    presets: dict[str, list[str]] = dataclasses.field(default_factory=dict, compare=False)
    scratch: bool = False  # deleted after the run: it needs no events, and need not outlast a crash
    is_earlier_version: bool = False  # see versions.py
    checkpoint_seconds: float = dataclasses.field(default=CHECKPOINT_SECONDS, compare=False)

    def node(self, domain: str) -> Path:
        return self.path / "nodes" / folder_name(domain)

    def stored(self) -> tuple[Settings, Task]:
        if not (self.path / "run.json").is_file():
            raise UserError(f"{self.path} holds no run. Give the --workdir of a training run.")
        task = self.task()  # first, as it checks the format
        return from_flat(as_stored(self.read_config())), task

    def task(self) -> Task:
        return task_from_json(self.read("run.json")["task"])

    def own_task(self, domain: str) -> Task | None:
        """The task that a domain keeps for itself, or None if it keeps none.

        The source of a run under noise keeps one, as its targets have the task of its packet.
        """
        path = self.node(domain) / "task.json"
        if not (path.is_file() and self.has_stages()):
            return None
        return task_from_json(self.read(str(path.relative_to(self.path)))["task"])

    def keep_own_task(self, domain: str, task: Task) -> None:
        write_json(
            self.node(domain) / "task.json", {"format": FORMAT, "task": dataclasses.asdict(task)}
        )

    @property
    def is_by_file(self) -> bool:
        """Whether `share` or `adapt` made this workdir."""
        return bool(self.read("run.json").get("by_file"))

    @property
    def holds_one_site(self) -> bool:
        """Whether this workdir holds a single site, as those of `join`, `share` and `adapt` do.

        If so, data.root is that site's own path.
        """
        return (self.path / ".federation").is_dir() or self.is_by_file

    def has_stages(self, domain: str | None = None) -> bool:
        """Whether the version in use has a stored stage, of this domain or by default of any.

        Only then are the stored task and config binding.
        """
        node = "*" if domain is None else folder_name(domain)
        return (self.path / "run.json").is_file() and any(self.path.glob(f"nodes/{node}/[0-9]"))

    def past(self) -> Past | None:
        """The config values and presets that the stored run was made with.

        It is None for a new folder, and for a run that stored no stage, which may be replaced.
        """
        if not (self.has_stages() or any(self.path.glob("versions/*/[0-9]*"))):
            return None
        presets = self.read("run.json").get("presets")
        return Past(as_stored(self.read_config()), presets)

    def read_config(self) -> dict[str, Any]:
        return dict(read_json(self.path / "config.json"))

    def read(self, name: str) -> dict[str, Any]:
        content = read_json(self.path / name)
        if not isinstance(content, dict) or content.get("format") not in READABLE_FORMATS:
            raise UserError(
                f"{self.path / name} is not in a format that this version reads (formats up to "
                f"{FORMAT}). Upgrade fruda_jax, or use a new --workdir."
            )
        return content

    @contextlib.contextmanager
    def claimed(self, settings: Settings, domains: Sequence[str]) -> Iterator[None]:
        """Holds the domains' locks, once it is clear that the folder is new or this run's own."""
        self._refuse_other_content(settings)
        with contextlib.ExitStack() as locks:
            for domain in domains:
                lock = self.path / "locks" / folder_name(domain)
                with writing(lock):
                    lock.parent.mkdir(parents=True, exist_ok=True)
                    try:
                        locks.enter_context(filelock.FileLock(lock, timeout=LOCK_SECONDS))
                    except filelock.Timeout:
                        raise UserError(
                            f"another job is working on domain '{domain}' in {self.path}. "
                            "Wait for it or stop it, or use another --workdir."
                        ) from None
            self._refuse_other_content(settings)  # it may have changed while we waited
            yield

    def begin(self, settings: Settings, task: Task, by_file: bool = False) -> None:
        run = {"format": FORMAT, "task": dataclasses.asdict(task), "presets": self.presets}
        run |= {"code": code} if (code := self._code_from_now(settings)) else {}
        write_json(self.path / "run.json", run | ({"by_file": True} if by_file else {}))
        write_json(self.path / "config.json", dataclasses.asdict(settings))

    def edited(self, values: Mapping[str, Any]) -> list[str]:
        """The fields whose file has changed since it made a stage that is stored here."""
        if not self.has_stages():
            return []
        stored, has_hops = self.code(), any(self.path.glob("nodes/*/[1-9]"))
        return [
            field
            for field, digest in plugins.digests(values).items()
            if stored.get(field, digest) != digest and (has_hops or field in plugins.OF_THE_SOURCE)
        ]

    def for_code(self, values: Mapping[str, Any]) -> "Workdir":
        """The workdir for the present content of the user's code.

        It is this folder, or one beside it if the run here was made before a file was edited.
        """
        digest = hashlib.sha256(json.dumps(plugins.digests(values), sort_keys=True).encode())
        beside = Path(f"{self.path}-{digest.hexdigest()[:8]}")
        return (
            dataclasses.replace(self, path=beside)
            if beside.is_dir() or self.edited(values)
            else self
        )

    def code(self) -> dict[str, str]:
        """The digests of the user's files, by field. Before version 0.7 none were kept."""
        return dict(self.read("run.json").get("code", {}))

    def adopt_code(self, settings: Settings) -> None:
        """Gives a finished run any digests that it lacks, so that later edits are seen."""
        if (code := self._code_from_now(settings)) != self.code():
            write_json(self.path / "run.json", self.read("run.json") | {"code": code})

    def _code_from_now(self, settings: Settings) -> dict[str, str]:
        values = flat_values(settings)
        code = plugins.digests(values)
        if self.has_stages() and (unknown := code.keys() - self.code().keys()):
            logging.getLogger("fruda_jax").warning(
                "%s has no digest (checksum) of %s, so its results are assumed to come from the "
                "code as it is now. If that code has been edited since the run, use a new "
                "--workdir.",
                *(self.path, ", ".join(values[field] for field in sorted(unknown))),
            )
        return code

    def _refuse_other_content(self, settings: Settings) -> None:
        if self.path.is_file():
            raise UserError(f"--workdir {self.path} is a file. Give a folder.")
        if not (self.path / "run.json").exists():
            ours = {"locks", "logs", "lost+found"}
            # A draw of noise is counted before the run is stored.
            if {entry.name for entry in self.path.glob("nodes/*/*")} == {"packets"}:
                ours.add("nodes")
            for entry in self.path.glob("[!.]*"):
                if entry.name not in ours and entry.suffix not in (".log", ".out"):
                    raise UserError(
                        f"{self.path} holds {entry.name} but no run. Use a new or empty --workdir."
                    )
        elif self.has_stages():
            self._refuse_other_settings(self.stored()[0], settings)
            for field in self.edited(values := flat_values(settings)):
                raise UserError(
                    f"{field}={values[field]}, or a module that it imports, has changed since it "
                    f"made the results in {self.path}. Use a new --workdir, or undo the edit."
                )

    def _refuse_other_settings(self, stored: Settings, settings: Settings) -> None:
        if settings.names[: len(stored.names)] == stored.names:
            stored = dataclasses.replace(stored, domains=settings.domains)
        if changed := differences(shared_values(stored), shared_values(settings), "was {}, is {}"):
            raise UserError(
                f"{self.path} holds a run with another config: {changed}. Use a new --workdir, or "
                "give the old values to resume that run. Only new domains, at the end of the "
                "list, may be added."
            )
