"""Runs a sweep's runs in this process, so that they share compilations."""

import contextlib
import dataclasses
import hashlib
import json
import logging
from pathlib import Path
from typing import Any

from fruda_jax import frontends
from fruda_jax.config import first_release
from fruda_jax.config.values import rules, shared_values
from fruda_jax.runs.files import read_json, write_json
from fruda_jax.runs.results import Results
from fruda_jax.runs.resumption import resolve_settings
from fruda_jax.runs.workdir import FORMAT, Workdir, folder_name
from fruda_jax.runtime.cli import CHECKPOINT_SECONDS
from fruda_jax.runtime.errors import UserError
from fruda_jax.sweeps.plan import Run

log = logging.getLogger("fruda_jax")


def workdir_of(root: Path, run: Run) -> Workdir:
    """The workdir of one of a sweep's runs.

    A run gets another workdir once its code is edited, or its pretrained model has other weights.
    """
    workdir = _by_values(root, run)
    # A finished run needs no weights, and an unfinished one reports their absence itself.
    with contextlib.suppress(UserError):
        if workdir.past() and (
            digest := frontends.other_weights(workdir.task(), run.settings.data)
        ):
            workdir = Workdir(Path(f"{workdir.path}-{digest[:16]}"))
    return workdir.for_code(run.request.values)


def _by_values(root: Path, run: Run) -> Workdir:
    """The workdir that is named after a run's config values.

    Ablations in one folder thus share the runs that they have in common. Defaults change, so the
    name is also noted under what the user asked for, and that note takes precedence.
    """
    if _note(root, run).is_file():
        return Workdir(root / "runs" / Path(read_json(_note(root, run))["run"]).name)
    if values := run.request.first_meaning():
        shared = {k: value for k, value in values.items() if k not in first_release.LOCAL}
        if (first := _named(root, run, shared)).path.is_dir():
            return first
    return _named(root, run, shared_values(run.settings))


def _named(root: Path, run: Run, values: dict[str, Any]) -> Workdir:
    identity = json.dumps([values, run.settings.data.root], sort_keys=True)
    digest = hashlib.sha256(identity.encode()).hexdigest()[:12]
    reader = folder_name(Path(run.settings.data.reader).stem)
    return Workdir(root / "runs" / f"{reader}-seed{run.settings.seed}-{digest}")


def _note(root: Path, run: Run) -> Path:
    """The path of the note that maps a run's request to its workdir.

    It does not depend on where the cache or the weights are kept.
    """
    request = run.request
    moved = [k for k, rule in rules().items() if rule.local and k != "data.root"]
    given = {field: value for field, value in request.given.items() if field not in moved}
    return root / "requests" / f"{dataclasses.replace(request, given=given).digest()[:16]}.json"


def finished(root: Path, run: Run) -> Results | None:
    return _results_in(workdir_of(root, run))


def _results_in(workdir: Workdir) -> Results | None:
    return workdir.read("results.json") if (workdir.path / "results.json").exists() else None


def with_root(run: Run, roots: dict[str, str]) -> Run:
    if (reader := run.settings.data.reader) not in roots:
        return run
    request = run.request.setting({"data.root": roots[reader]})
    return run._replace(request=request, settings=request.settings())


def warn_of_mixed_defaults(root: Path, runs: list[Run]) -> None:
    pasts = [(run, workdir_of(root, run).past()) for run in runs]
    older = [
        run.label
        for run, past in pasts
        if past and shared_values(run.request.settings(past)) != shared_values(run.settings)
    ]
    if 0 < len(older) < len(runs):
        log.warning(
            "%d of the %d runs, such as '%s', keep the defaults of an earlier version. For a "
            "table in which all runs have the same defaults, use a new --workdir.",
            *(len(older), len(runs), older[0]),
        )


def run_all(
    root: Path, runs: list[Run], checkpoint_seconds: float = CHECKPOINT_SECONDS
) -> list[Run]:
    """Skips what is finished, carries on past failures, and returns the runs that failed."""
    from fruda_jax.data.readers import open_reader
    from fruda_jax.lifecycle.runner import run_sites
    from fruda_jax.network.job import Job
    from fruda_jax.runtime.compile_cache import keep_compiled_programs
    from fruda_jax.sweeps.audit import Audit

    keep_compiled_programs()
    failed, audit = [], Audit()
    for number, run in enumerate(runs, start=1):
        if not _note(root, run).is_file():
            write_json(_note(root, run), {"format": FORMAT, "run": _by_values(root, run).path.name})
        try:
            workdir = workdir_of(root, run)
            if _results_in(workdir):
                audit.check(workdir, run)
                continue
            log.info("run %d of %d: %s", number, len(runs), run.label)
            settings, workdir = resolve_settings(run.request, workdir.path)
            workdir = dataclasses.replace(workdir, checkpoint_seconds=checkpoint_seconds)
            reader = open_reader(settings.data, settings.seed)
            run_sites(settings, reader, Job(), workdir, root / "sources")
        except Exception as error:
            log.warning(
                "%s failed: %s", run.label, error, exc_info=not isinstance(error, UserError)
            )
            failed.append(run)
    return failed
