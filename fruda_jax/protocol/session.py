"""A run from end to end: agree, check, resume, play the protocol, and write the results."""

import dataclasses
import json
import logging
from pathlib import Path
from typing import Any

import jax
import numpy as np

from fruda_jax import __version__
from fruda_jax.allocator import reuse_freed_memory
from fruda_jax.config.schema import Settings
from fruda_jax.config.values import differences, shared_values
from fruda_jax.data.domain import Reader, Task
from fruda_jax.errors import UserError
from fruda_jax.network.runtime import Runtime
from fruda_jax.protocol.arrival import run_protocol
from fruda_jax.protocol.job import Job
from fruda_jax.runs.files import write_json
from fruda_jax.runs.records import Record
from fruda_jax.runs.results import Results, summarise
from fruda_jax.runs.workdir import Workdir, task_from_json

log = logging.getLogger("fruda_jax")


def run_session(
    settings: Settings,
    reader: Reader,
    runtime: Runtime,
    workdir: Workdir,
    shared_sources: Path | None = None,
) -> Results:
    reuse_freed_memory()
    hosted = _shake_hands(settings, runtime)
    with workdir.claimed(settings, hosted):
        task = _agree_on_task(settings.names[0], reader, runtime)
        job = Job(settings, task, reader, runtime, workdir, shared_sources)
        _check_and_resume(job, hosted)
        workdir.begin(settings, task)
        if settings.sync.method != "dils":
            log.warning("sync.method=%s sends per-sample features", settings.sync.method)
        run_protocol(job)
        results = summarise(job.board.history)
        write_json(workdir.path / "results.json", results)
    return results


def _shake_hands(settings: Settings, runtime: Runtime) -> list[str]:
    """Nodes that differ refuse before any work. Returns the domains that this one hosts."""
    hosted = runtime.placement.hosted(settings.names)
    terms = {"fruda_jax": __version__, "jax": jax.__version__, **shared_values(settings)}
    greetings = runtime.gather("handshake", {"terms": terms, "hosted": hosted})
    for index, greeting in enumerate(greetings):
        how = f"is {{}} on process 0 but {{}} on process {index}"
        if differing := differences(greetings[0]["terms"], greeting["terms"], how):
            raise UserError(f"the nodes disagree: {differing}. Start them all alike.")
    runtime.assign(settings.names, [greeting["hosted"] for greeting in greetings])
    return hosted


def _agree_on_task(source: str, reader: Reader, runtime: Runtime) -> Task:
    if runtime.hosts(source):
        task = reader.task(source)
        if task.kind == "image":
            train = reader.domain(source, task).train
            pixels = train[np.linspace(0, len(train) - 1, min(len(train), 512)).astype(int)]
            grey = task.shape[-1] == 3 and bool((pixels == pixels[..., :1]).all())
            task = dataclasses.replace(task, grey_source=grey)
        runtime.announce("task", "source", json.loads(json.dumps(dataclasses.asdict(task))))
    return task_from_json(runtime.hear("task", "source"))


def _check_and_resume(job: Job, hosted: list[str]) -> None:
    """Opens every hosted domain, so that all bad input is reported together and before training."""
    problems: list[str] = []
    finished: list[Record] = []
    for name in hosted:
        try:
            fingerprint, records = job.site(name).fingerprint, job.checkpoints(name).records()
            if any(record.fingerprint != fingerprint for record in records.values()):
                raise UserError(
                    f"the data of domain '{name}' has changed since {job.workdir.path} was begun. "
                    f"It was: {next(iter(records.values())).data}. It is: "
                    f"{job.site(name).description}. Restore it, or use a new --workdir."
                )
            finished += records.values()
            for path in job.checkpoints(name).damaged():
                log.warning("%s is damaged, and will be computed again", path)
        except UserError as error:
            problems.append(str(error))
    own: Any = {"problems": problems, "stored": [(r.domain, r.attempt) for r in finished]}
    reports = job.runtime.gather("readiness", own)
    if problems := [problem for report in reports for problem in report["problems"]]:
        raise UserError("\n".join(dict.fromkeys(problems)))
    job.stored = {(name, number) for report in reports for name, number in report["stored"]}
    for record in finished:
        job.announce(record)
    if job.stored and job.runtime.placement.speaks:
        log.info("resuming: %d finished stages are kept", len(job.stored))
