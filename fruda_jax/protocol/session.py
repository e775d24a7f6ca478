"""A run from end to end: agree, check, resume, play the protocol, and write the results."""

import dataclasses
import logging
from pathlib import Path
from typing import Any

from fruda_jax.allocator import reuse_freed_memory
from fruda_jax.config.schema import Settings
from fruda_jax.config.values import differences, shared_values
from fruda_jax.data import findings, mends
from fruda_jax.data.domain import Reader, Task
from fruda_jax.data.readers import with_classes
from fruda_jax.data.summary import domain_line, task_lines
from fruda_jax.errors import UserError
from fruda_jax.network.runtime import Runtime
from fruda_jax.protocol import source
from fruda_jax.protocol.schedule import Schedule
from fruda_jax.protocol.site import Site
from fruda_jax.runs.files import write_json
from fruda_jax.runs.records import Record
from fruda_jax.runs.results import Results, summarise
from fruda_jax.runs.taught import with_taught
from fruda_jax.runs.workdir import Workdir, task_from_json
from fruda_jax.teaching.stages import teach_from_files

log = logging.getLogger("fruda_jax")


def run_session(
    settings: Settings,
    reader: Reader,
    runtime: Runtime,
    workdir: Workdir,
    shared_sources: Path | None = None,
) -> Results:
    reuse_freed_memory()
    mends.check_sites(settings.data.mends, settings.names)
    hosted = _shake_hands(settings, runtime)
    with workdir.claimed(settings, hosted):
        task = _agree_on_task(settings.labelled_names, reader, runtime, workdir)
        if runtime.placement.speaks:
            log.info("%s", "\n".join(task_lines(task)))
        sites = {name: Site(name, settings, task, reader, workdir) for name in hosted}
        schedule = Schedule(settings, runtime, workdir, sites)
        found = _check_and_resume(schedule, list(sites.values()), runtime)
        for name in hosted:
            log.info("%s", domain_line(reader.domain(name, task)))
        findings.announce(found)
        workdir.begin(settings, task)
        if settings.sync.method != "dils":
            log.warning("sync.method=%s sends per-sample features", settings.sync.method)
        results = summarise(schedule.run(shared_sources))
        if settings.use_target_labels:
            for site in sites.values():
                teach_from_files(workdir, site, reader)
            runtime.gather("taught", None)  # the nodes may share one results.json
        results = with_taught(results, workdir)
        write_json(workdir.path / "results.json", results)
    return results


def _shake_hands(settings: Settings, runtime: Runtime) -> list[str]:
    """Nodes that differ refuse before any work. Returns the domains that this one hosts."""
    hosted = runtime.placement.hosted(settings.names)
    terms = shared_values(settings)  # versions were compared when the nodes met
    greetings = runtime.gather("handshake", {"terms": terms, "hosted": hosted})
    for index, greeting in enumerate(greetings):
        how = f"is {{}} on process 0 but {{}} on process {index}"
        if differing := differences(greetings[0]["terms"], greeting["terms"], how):
            raise UserError(f"the nodes disagree: {differing}. Start them all alike.")
    runtime.assign(settings.names, [greeting["hosted"] for greeting in greetings])
    return hosted


def _agree_on_task(labelled: list[str], reader: Reader, runtime: Runtime, workdir: Workdir) -> Task:
    """That which any node has stored. In a new run, the source's node works it out.

    Its classes are those of all the labelled sites.
    """
    stored_here = source.stored_task(workdir)
    offers = runtime.gather("task", stored_here and dataclasses.asdict(stored_here))
    if stored := [task_from_json(offer) for offer in offers if offer]:
        if any(task != stored[0] for task in stored):
            raise UserError(
                "the nodes' workdirs hold runs that read their data differently. Give each node "
                "its workdir of one run, or a new one."
            )
        return stored[0]
    first, *further = labelled
    if runtime.hosts(first):
        runtime.announce("task", "new", dataclasses.asdict(source.work_out_task(first, reader)))
    task = task_from_json(runtime.hear("task", "new"))
    if further:
        own = [
            name for site in further if runtime.hosts(site) for name in reader.classes(site, task)
        ]
        task = with_classes(
            task, [name for names in runtime.gather("classes", own) for name in names]
        )
    return task


def _check_and_resume(
    schedule: Schedule, sites: list[Site], runtime: Runtime
) -> list[findings.Finding]:
    """Opens every hosted domain, so that all bad input is reported together and before training."""
    problems: list[str] = []
    finished: list[Record] = []
    found: list[findings.Finding] = []
    for site in sites:
        try:
            site.check(alone=runtime.placement.count == 1)
            finished += site.records.values()
            found += site.data.findings
        except UserError as error:
            problems.append(str(error))
        site.rest()
    own: Any = {"problems": problems, "stored": [(r.domain, r.attempt) for r in finished]}
    reports = runtime.gather("readiness", own)
    if problems := [problem for report in reports for problem in report["problems"]]:
        raise UserError("\n".join(dict.fromkeys(problems)))
    schedule.stored = {(name, number) for report in reports for name, number in report["stored"]}
    for record in finished:
        schedule.announce(record)
    if schedule.stored and runtime.placement.speaks:
        log.info("resuming: %d finished stages are kept", len(schedule.stored))
    return found
