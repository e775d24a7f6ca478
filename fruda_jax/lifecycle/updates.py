"""`--update`: a site's new data becomes its next version, and what rests on the old is redone."""

import contextlib
import logging
from collections.abc import Sequence

from fruda_jax.config.schema import Settings
from fruda_jax.data.columns.schema import Schema, names_of
from fruda_jax.data.domain import Reader
from fruda_jax.network.job import Job
from fruda_jax.protocol import source
from fruda_jax.protocol.site import Site
from fruda_jax.runs import loader, versions
from fruda_jax.runs.workdir import Workdir
from fruda_jax.runtime.errors import UserError

log = logging.getLogger("fruda_jax")


def change_at(name: str, settings: Settings, reader: Reader, workdir: Workdir) -> str:
    """What is new in the site's data; "" if nothing is. Data that cannot be used is refused."""
    if not workdir.has_stages(name):
        return ""
    task = workdir.own_task(name) or workdir.task()
    site = Site(name, settings, task, reader, workdir)
    if name != site.source:
        return site.change()
    fresh = source.work_out_task(name, reader)
    Site(name, settings, fresh, reader, workdir).data  # noqa: B018  (refuses what cannot be used)
    if task.frontend and (fresh.shape != task.shape or not {*fresh.classes} <= {*task.classes}):
        return "its columns or classes have changed"
    if fresh.preprocessing.get("codebook") != task.preprocessing.get("codebook"):
        return "its codebook has changed"
    if Schema.of(task) and not names_of(fresh) <= names_of(task):
        return "its columns or their values have different names"
    try:
        return site.change()
    except UserError:
        return "its samples have a different form"


def retire(name: str, why: str, workdir: Workdir) -> None:
    if not any(workdir.node(name).glob("[0-9]*")):
        return
    is_finished = False
    with contextlib.suppress(UserError):
        is_finished = bool(loader.untaught(workdir, workdir.stored()[0], name))
    versions.retire(workdir, name, is_finished)
    log.info("'%s' begins its version %d: %s", name, versions.current(workdir, name), why)


def update_alone(name: str, settings: Settings, reader: Reader, workdir: Workdir) -> None:
    if change := change_at(name, settings, reader, workdir):
        retire(name, change, workdir)


def update_job(
    hosted: Sequence[str], settings: Settings, reader: Reader, job: Job, workdir: Workdir
) -> None:
    """Begins the next version of each hosted site that has new data, or learns from labels that do.

    The first labelled site that changed goes last. If the job is killed midway, that site's change
    thus still shows that the others are stale.
    """
    changes, problems = {}, []
    for name in hosted:
        try:
            changes[name] = change_at(name, settings, reader, workdir)
        except UserError as error:
            problems.append(str(error))
    own = {"changed": [name for name in changes if changes[name]], "problems": problems}
    reports = job.gather("changes", own)
    if problems := [problem for report in reports for problem in report["problems"]]:
        raise UserError("\n".join(dict.fromkeys(problems)))
    changed = {name for report in reports for name in report["changed"]}
    stale = {name: changes.get(name, "") for name in changed}
    if first := next((name for name in settings.labelled_names if name in changed), None):
        for name in settings.arrivals[settings.arrivals.index(first) + 1 :]:
            stale[name] = stale.get(name) or f"'{first}', whose labels it learns from, has changed"
    for name in stale.keys() & set(hosted) - {first}:
        retire(name, stale[name], workdir)
    job.gather("retired", None)
    if first in hosted and first:
        retire(first, stale[first], workdir)
    job.gather("updated", None)  # the nodes may share one workdir
