"""Finds a command's own workdir again, and resolves the settings with which it resumes."""

import hashlib
import json
from pathlib import Path
from typing import TYPE_CHECKING

from fruda_jax.config.request import Past, Request
from fruda_jax.config.schema import Settings
from fruda_jax.config.values import rules
from fruda_jax.runs.workdir import Workdir

if TYPE_CHECKING:
    from fruda_jax.network.job import Job


def default_workdir(config: str, request: Request) -> Path:
    """The workdir of a command that names none.

    The same command finds its own run again. Any other command gets a folder of its own, and so
    does the same command once a file of code that it names has been edited.
    """
    return Workdir(_named(config, request)).for_code(request.values).path


def _named(config: str, request: Request) -> Path:
    stem = Path("workdirs") / Path(config.partition(":")[0]).stem
    if values := request.first_meaning():  # version 0.1.0 named the folder by every value
        first = Path(f"{stem}-{hashlib.sha256(json.dumps(values).encode()).hexdigest()[:8]}")
        if first.is_dir():
            return first
    return Path(f"{stem}-{request.digest()[:8]}")


def resolve_settings(
    request: Request, path: Path, job: "Job | None" = None
) -> tuple[Settings, Workdir]:
    """The settings to run with, given the request and any stored run, and the workdir.

    All nodes of a job call this together. A node with no stored run follows a node that has one.
    """
    workdir = Workdir(path, request.presets)
    past = workdir.past()
    if job is not None and job.placement.count > 1:
        pasts = _of_all_nodes(past, job)
        past = past or next(iter(pasts), None)
    settings = request.settings(past)
    if past and (job is None or job.placement.speaks):
        request.note_kept(settings, past)
    return settings, workdir


def _of_all_nodes(own: Past | None, job: "Job") -> list[Past]:
    told = None
    if own:
        shared = {k: v for k, v in own.values.items() if k not in rules() or not rules()[k].local}
        told = [shared, own.presets]
    job.announce("handshake", f"stored/{job.placement.index}", told)
    heard = [job.hear("handshake", f"stored/{i}") for i in range(job.placement.count)]
    return [Past(*past) for past in heard if past]
