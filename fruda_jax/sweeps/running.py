"""Runs a sweep's runs in this process, so that they share compilations."""

import dataclasses
import hashlib
import json
import logging
from pathlib import Path

from fruda_jax.config.values import shared_values
from fruda_jax.errors import UserError
from fruda_jax.runs.results import Results
from fruda_jax.runs.workdir import Workdir
from fruda_jax.sweeps.plan import Run

log = logging.getLogger("fruda_jax")


def workdir_of(root: Path, run: Run) -> Workdir:
    """Named by the config, so that ablations in one folder share the runs they have in common."""
    values = json.dumps([shared_values(run.settings), run.settings.data.root], sort_keys=True)
    digest = hashlib.sha256(values.encode()).hexdigest()[:12]
    return Workdir(root / "runs" / f"{run.settings.data.reader}-seed{run.settings.seed}-{digest}")


def finished(root: Path, run: Run) -> Results | None:
    workdir = workdir_of(root, run)
    return workdir.read("results.json") if (workdir.path / "results.json").exists() else None


def with_root(run: Run, roots: dict[str, str]) -> Run:
    data = run.settings.data
    data = dataclasses.replace(data, root=roots.get(data.reader, data.root))
    return run._replace(settings=dataclasses.replace(run.settings, data=data))


def run_all(root: Path, runs: list[Run]) -> list[Run]:
    """Skips what is finished, carries on past failures, and returns the runs that failed."""
    from fruda_jax.compilation import keep_compiled_programs
    from fruda_jax.data.readers import open_reader
    from fruda_jax.network.runtime import Runtime
    from fruda_jax.protocol.session import run_session

    keep_compiled_programs()
    failed = []
    for number, run in enumerate(runs, start=1):
        if finished(root, run):
            continue
        log.info("run %d of %d: %s", number, len(runs), run.label)
        try:
            reader = open_reader(run.settings.data, run.settings.seed)
            run_session(run.settings, reader, Runtime(), workdir_of(root, run), root / "sources")
        except Exception as error:
            log.warning(
                "%s failed: %s", run.label, error, exc_info=not isinstance(error, UserError)
            )
            failed.append(run)
    return failed
