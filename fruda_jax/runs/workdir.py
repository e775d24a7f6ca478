"""A run's folder: its layout, its format's version, and who may write to it."""

import contextlib
import dataclasses
import hashlib
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import filelock

from fruda_jax.config.request import Past
from fruda_jax.config.schema import Settings
from fruda_jax.config.values import as_stored, differences, from_flat, shared_values
from fruda_jax.data.domain import Task
from fruda_jax.runs.files import read_json, write_json, writing
from fruda_jax.runtime.errors import UserError

FORMAT = 2
READABLE_FORMATS = (1, 2)  # 2 adds the presets, and fields of models and records
LOCK_SECONDS = 2  # long enough for a job that was just killed to let go


def folder_name(name: str) -> str:
    """Plain names stay as they are. Others get a hash, so that no two share a folder."""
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
        """Of the source of a run under noise, whose targets have the task of its packet."""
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
        """Whether `share` or `adapt` made it."""
        return bool(self.read("run.json").get("by_file"))

    @property
    def holds_one_site(self) -> bool:
        """As those of `join`, `share` and `adapt` do. Then data.root is that site's own path."""
        return (self.path / ".federation").is_dir() or self.is_by_file

    def has_stages(self, domain: str | None = None) -> bool:
        """Of the version in use. Only then are its task and its config binding."""
        node = "*" if domain is None else folder_name(domain)
        return (self.path / "run.json").is_file() and any(self.path.glob(f"nodes/{node}/[0-9]"))

    def past(self) -> Past | None:
        """None for a new folder, and for a run that stored nothing: that may be replaced."""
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
                f"{self.path / name} is in no format that this version reads (up to {FORMAT}). "
                "Upgrade fruda_jax, or use a new --workdir."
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
        write_json(self.path / "run.json", run | ({"by_file": True} if by_file else {}))
        write_json(self.path / "config.json", dataclasses.asdict(settings))

    def _refuse_other_content(self, settings: Settings) -> None:
        if self.path.is_file():
            raise UserError(f"--workdir {self.path} is a file. Give a folder.")
        if not (self.path / "run.json").exists():
            ours = {"locks", "logs", "lost+found"}
            for entry in self.path.glob("[!.]*"):
                if entry.name not in ours and entry.suffix not in (".log", ".out"):
                    raise UserError(
                        f"{self.path} holds {entry.name} but no run. Use a new or empty --workdir."
                    )
        elif self.has_stages():
            self._refuse_other_settings(self.stored()[0], settings)

    def _refuse_other_settings(self, stored: Settings, settings: Settings) -> None:
        if settings.names[: len(stored.names)] == stored.names:
            stored = dataclasses.replace(stored, domains=settings.domains)
        if changed := differences(shared_values(stored), shared_values(settings), "was {}, is {}"):
            raise UserError(
                f"{self.path} holds a run with another config: {changed}. Use a new --workdir, or "
                "the old values to resume. Only new domains, at the end of the list, may be added."
            )
