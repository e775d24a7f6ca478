"""A run from end to end: agree, check, resume, play the protocol, and write the results."""

import dataclasses
import json
import logging
from pathlib import Path
from typing import Any, NamedTuple

from fruda_jax.config import plugins
from fruda_jax.config.schema import Settings
from fruda_jax.config.values import differences, shared_values
from fruda_jax.data import findings, mends
from fruda_jax.data.domain import Reader, Task
from fruda_jax.data.readers import with_classes
from fruda_jax.data.summary import domain_line, task_lines
from fruda_jax.lifecycle import completion, updates
from fruda_jax.network.job import Job
from fruda_jax.privacy.store import Draft
from fruda_jax.protocol import door, own_code, packet_costs, source, training
from fruda_jax.protocol.schedule import Schedule
from fruda_jax.protocol.site import Site
from fruda_jax.runs.records import Record
from fruda_jax.runs.results import Results, summarise
from fruda_jax.runs.workdir import Workdir, task_from_json
from fruda_jax.runtime.allocator import reuse_freed_memory
from fruda_jax.runtime.compile_cache import make_room_for_programs
from fruda_jax.runtime.errors import UserError

log = logging.getLogger("fruda_jax")


class _Drafted(NamedTuple):
    """The source's own task and its draft packet, held until the workdir is begun."""

    task: Task  # the source's own task, not the one in its packet
    draft: Draft


def run_sites(
    settings: Settings,
    reader: Reader,
    job: Job,
    workdir: Workdir,
    shared_sources: Path | None = None,
    update: bool = False,
) -> Results:
    reuse_freed_memory()
    make_room_for_programs()
    mends.check_sites(settings.data.mends, settings.names)
    hosted = _shake_hands(settings, job, update)
    with workdir.claimed(settings, hosted):
        _require_same_privacy(settings, workdir)
        if update:
            updates.update_job(hosted, settings, reader, job, workdir)
        task, drafted = _agree_on_task(settings, reader, job, workdir)
        tasks = {name: workdir.own_task(name) or task for name in hosted}
        if drafted:
            tasks[settings.names[0]] = drafted.task
        if job.placement.speaks:
            log.info("%s", "\n".join(task_lines(tasks.get(settings.names[0], task))))
        sites = {
            name: Site(
                name, settings, tasks.get(name, task), reader, workdir, team=job.teams.get(name)
            )
            for name in dict.fromkeys([*hosted, *job.teams])
        }
        assisted = [sites.pop(name) for name in job.teams if name not in hosted]
        for site in assisted:
            site.data  # noqa: B018  (it must be at hand before the lead waits for this process)
        schedule = Schedule(settings, job, workdir, sites)
        found = _check_and_resume(schedule, list(sites.values()), job)
        for name in hosted:
            log.info("%s", domain_line(reader.domain(name, tasks[name])))
        findings.announce(found)
        workdir.begin(settings, task)
        if drafted:
            workdir.keep_own_task(settings.names[0], drafted.task)
            sites[settings.names[0]].packets.keep(drafted.draft)
        if settings.sync.method != "dils":
            log.warning("sync.method=%s sends per-sample features", settings.sync.method)
        for site in assisted:
            training.assist(site)
        results = summarise(schedule.run(shared_sources))
        for site in sites.values():
            if site.team:
                site.team.dismiss()
            completion.finish(site, reader, workdir)
        job.gather("taught", None)  # the nodes may share one results.json
        if (first := sites.get(settings.names[0])) and first.packet:
            packet_costs.say(first, first.packet)
        return completion.write_results(results, workdir)


def begin_alone(site: Site, workdir: Workdir, by_file: bool = False) -> None:
    """Begins or resumes a workdir that holds this site alone."""
    make_room_for_programs()
    mends.check_sites(site.settings.data.mends, [site.name])
    if site.settings.selection.order != "given":
        log.warning(
            "selection.order is for `run` only, and is ignored here: each site adapts when it "
            "arrives"
        )
    source.require_same_codebook(site)
    site.check()
    own_code.check(site)
    workdir.begin(site.settings, site.task, by_file)
    log.info("%s", "\n".join([*task_lines(site.task), f"{site.name}: {site.data.description}"]))
    findings.announce(site.data.all_findings)


def _shake_hands(settings: Settings, job: Job, update: bool) -> list[str]:
    """Checks that all nodes have the same settings, and returns the domains that this one hosts.

    Nodes that differ refuse before any work.
    """
    hosted = job.placement.hosted(settings.names)
    terms = shared_values(settings) | settings.privacy.terms  # versions were compared on meeting
    terms["--update"] = update
    terms |= {f"the digest of {terms[f]}": own for f, own in plugins.digests(terms).items()}
    greetings = job.gather("handshake", {"terms": terms, "hosted": hosted})
    for index, greeting in enumerate(greetings):
        how = f"is {{}} on process 0 but {{}} on process {index}"
        if differing := differences(greetings[0]["terms"], greeting["terms"], how):
            raise UserError(
                f"the nodes disagree: {differing}. Start them all with the same settings."
            )
    job.assign(settings.names, [greeting["hosted"] for greeting in greetings])
    return [name for name in hosted if job.hosts(name)]


def _require_same_privacy(settings: Settings, workdir: Workdir) -> None:
    """Refuses to resume a run with other privacy settings.

    In a federation each site has its own. A run has one set, which decides its result.
    """
    stored = workdir.stored()[0] if workdir.past() else settings
    if changed := differences(stored.privacy.terms, settings.privacy.terms, "was {}, is {}"):
        raise UserError(
            f"{workdir.path} holds a run with another config: {changed}. Use a new --workdir, or "
            "give the old values to resume that run."
        )


def _agree_on_task(
    settings: Settings, reader: Reader, job: Job, workdir: Workdir
) -> tuple[Task, _Drafted | None]:
    """The run's task, and the source's draft packet if this node has just made one.

    A task that any node has stored is kept. In a new run, the source's node works it out. Under
    noise it is the task in the source's packet. Otherwise it has the classes of all the labelled
    sites.
    """
    stored_here = source.stored_task(workdir)
    offers = job.gather("task", stored_here and dataclasses.asdict(stored_here))
    if stored := [task_from_json(offer) for offer in offers if offer]:
        if any(task != stored[0] for task in stored):
            raise UserError(
                "the nodes' workdirs hold runs that read their data differently. Give all nodes "
                "workdirs that belong to the same run, or give them new workdirs."
            )
        return stored[0], None
    (first, *further), drafted = settings.labelled_names, None
    if job.hosts(first):
        site = Site(first, settings, source.work_out_task(first, reader), reader, workdir)
        door.check(site)
        drafted = _Drafted(site.task, door.draft(site)) if site.is_guarded else None
        public = drafted.draft.packet.task if drafted else site.task
        job.announce("task", "new", [dataclasses.asdict(public), bool(drafted)])
    heard, is_guarded = job.hear("task", "new")
    task = task_from_json(json.loads(json.dumps(heard)))
    if further and not is_guarded:
        own = [name for site in further if job.hosts(site) for name in reader.classes(site, task)]
        task = with_classes(task, [name for names in job.gather("classes", own) for name in names])
    return task, drafted


def _check_and_resume(schedule: Schedule, sites: list[Site], job: Job) -> list[findings.Finding]:
    """Opens every hosted domain, so that all bad input is reported together and before training."""
    problems: list[str] = []
    finished: list[Record] = []
    found: list[findings.Finding] = []
    for site in sites:
        try:
            source.require_same_codebook(site)
            site.check(alone=job.placement.count == 1)
            if site is sites[0]:
                own_code.check(site)
            finished += site.records.values()
            found += site.data.all_findings
        except UserError as error:
            problems.append(str(error))
        site.rest()
    own: Any = {
        "problems": problems,
        "stored": [(r.domain, r.attempt, r.arrival) for r in finished],
    }
    reports = job.gather("readiness", own)
    if problems := [problem for report in reports for problem in report["problems"]]:
        raise UserError("\n".join(dict.fromkeys(problems)))
    schedule.stored = {
        (name, number): turn for report in reports for name, number, turn in report["stored"]
    }
    for record in finished:
        schedule.announce(record)
    if schedule.stored and job.placement.speaks:
        log.info("resuming: %d finished stages are kept", len(schedule.stored))
    return found
