"""Teaches a site's new version what its last one was taught."""

import collections
import logging
from typing import Any

import numpy as np

from fruda_jax.data.classes import class_finder, name_key
from fruda_jax.data.domain import Reader, Task
from fruda_jax.data.outcomes import outcome_of
from fruda_jax.protocol.site import INVENTORY, Site
from fruda_jax.runs import versions
from fruda_jax.runs.workdir import Workdir
from fruda_jax.runtime.errors import UserError
from fruda_jax.teaching import priors, stages, store
from fruda_jax.teaching.samples import SiteSamples
from fruda_jax.teaching.store import Stage

IN_FILES = "in the files"
BY_NAMES = (
    "what '%s' learnt from the classes' names stays with its version %s, and is not carried over. "
    "Run `teach --names` again."
)

log = logging.getLogger("fruda_jax")


def carry_over(workdir: Workdir, site: Site, reader: Reader) -> None:
    """Teaches a site's new version the labels, prior or mean that an earlier one was taught.

    Samples are matched by their contents, so they may have moved within or between files.
    """
    numbers = range(versions.current(workdir, site.name) - 1, 0, -1)
    earlier = (versions.opened(workdir, site.name, number) for number in numbers)
    old = next((each for each in earlier if store.count(each, site.name)), None)
    if not old or store.count(workdir, site.name) or not (stage := store.read(old, site.name)):
        return
    names = (*old.task().classes, *stage.new_classes)
    used = [names[label] for label in stage.labels] if names else []
    if not outcome_of(old.task()).is_like(site.outcome):
        log.warning("the task has changed, so what '%s' was taught earlier is not used", site.name)
        return
    if stage.guesses:
        log.warning(BY_NAMES, site.name, old.path.name)
    classes = priors.with_new_classes(
        site.task.classes, [n for n in stage.new_classes if n in used]
    )
    own, known = (
        SiteSamples.of(site, reader, classes[len(site.task.classes) :]),
        class_finder(classes),
    )
    labels: list[Any] = [known.get(name_key(name)) for name in used] if names else stage.labels
    rows = _rows_now(stage, old.task(), own, reader)
    if site.settings.use_target_labels:  # labels from the files are read from them again
        labels = _unless_in_files(old, site.name, stage, labels)
    given = {
        rows[row]: label
        for row, label in zip(stage.rows, labels, strict=True)
        if row in rows and label not in (None, IN_FILES)
    }
    if lost := len(stage.rows) - len(given) - labels.count(IN_FILES):
        why = (
            "their samples or classes are gone"
            if stage.digests
            else "that version stored only their row numbers"
        )
        log.warning(
            "%d of the labels that '%s' was taught stay with its version %s and are not carried "
            "over, as %s. Give any that are still correct to `teach` again.",
            *(lost, site.name, old.path.name, why),
        )
    places = [known.get(name_key(name)) for name in names]
    pairs = zip(places, stage.prior or (), strict=False)
    shares = {at: share for at, share in pairs if at is not None}
    if given or shares or stage.mean is not None:
        asked = [rows[row] for row in stage.asked if row in rows]
        stages.add_stage(workdir, own, given, shares, stage.mean, asked)


def _unless_in_files(old: Workdir, site: str, stage: Stage, labels: list[Any]) -> list[Any]:
    if not (stage.digests and (path := old.node(site) / INVENTORY).is_file()):
        return labels
    digests, bits = np.load(path).T
    in_files = set(zip(digests.tolist(), bits.copy().view(float).tolist(), strict=True))
    return [
        IN_FILES if (int(digest, 16), then) in in_files else now
        for digest, then, now in zip(stage.digests, stage.labels, labels, strict=True)
    ]


def _rows_now(stage: Stage, task: Task, own: SiteSamples, reader: Reader) -> dict[int, int]:
    """Maps each of the stage's rows to the row that holds the same sample now.

    The stage's digests are of samples as its own `task` reads them.
    """
    try:
        as_then = reader.assemble(own.site.name, task, is_raw=True)
    except UserError:
        return {}
    assert as_then.digests is not None
    names = collections.defaultdict[str, dict[str, None]](dict)
    for digest, name in zip(as_then.digests.tolist(), as_then.names(), strict=True):
        names[f"{digest:x}"][name] = None  # a name comes twice where samples are also scored
    row_of = {name: row for row, name in reversed([*enumerate(own.names)])}
    found = {}
    for row, digest in zip(stage.rows, stage.digests, strict=False):
        if copies := names.get(digest):
            found[row] = row_of.get(copies.popitem()[0])
    return {row: now for row, now in found.items() if now is not None}
