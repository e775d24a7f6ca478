"""Turns a site's labels into its next taught stage. The caller holds the site's lock."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np

from fruda_jax import __version__
from fruda_jax.data.domain import Reader
from fruda_jax.models.network import Model
from fruda_jax.protocol import inference
from fruda_jax.protocol.site import Site
from fruda_jax.protocol.splits import Labelled
from fruda_jax.protocol.teaching import Labels, Pupil
from fruda_jax.runs import opening, taught
from fruda_jax.runs.checkpoints import Checkpoints
from fruda_jax.runs.workdir import Workdir
from fruda_jax.teaching.samples import SiteSamples

OUTCOME = "accuracy", "balanced_accuracy", "expected_accuracy", "expected_range", "trust", "trusted"
log = logging.getLogger("fruda_jax")


def labels_so_far(workdir: Workdir, name: str) -> Labels:
    if (stage := taught.read(workdir, name)) is None:
        return Labels({}, [])
    return Labels(dict(zip(stage.rows, stage.labels, strict=True)), stage.asked)


def pupil(workdir: Workdir, own: SiteSamples) -> Pupil:
    site = own.site
    untaught = opening.untaught(workdir, site.settings, site.name)
    return Pupil(site.settings, site.network, *untaught, own.samples, own.training)


def add_stage(workdir: Workdir, own: SiteSamples, given: dict[int, int]) -> bool:
    """False if the latest stage has learnt these labels already."""
    name, learner = own.site.name, pupil(workdir, own)
    last, earlier = taught.read(workdir, name), labels_so_far(workdir, name)
    checkpoints = Checkpoints(taught.folder(workdir, name), workdir.scratch)
    # A revisit may since have given the site a better model to start from.
    is_whole = last and last.base == learner.record.attempt and last.number in checkpoints.records()
    if is_whole and given.items() <= earlier.classes.items():
        return False
    model, record, labels = learner.learn(given, earlier)
    number, rows = taught.count(workdir, name) + 1, sorted(labels.classes)
    scoring = own.scoring_without(rows)
    scores = _scores(learner, model, scoring)
    record = replace(record, attempt=number, version=__version__, **scores)
    checkpoints.save(record, model, {})
    stage = taught.Stage(
        number=number,
        base=learner.record.attempt,
        rows=rows,
        labels=[labels.classes[row] for row in rows],
        asked=labels.asked,
        outcome={key: getattr(record, key) for key in OUTCOME},
        accuracy_before=inference.accuracy(learner.network, learner.model, scoring),
    )
    taught.write(workdir, name, stage)
    new = len(given.keys() - earlier.classes.keys())
    changed = sum(earlier.classes.get(row, label) != label for row, label in given.items())
    log.info(
        "%s, stage %d: %d new labels, %d changed, %d in all", name, number, new, changed, len(rows)
    )
    return True


def teach_from_files(workdir: Workdir, site: Site, reader: Reader) -> None:
    """What a run does at each of its sites under `use_target_labels`."""
    if site.name == site.source:
        return
    own = SiteSamples.of(site, reader)
    if given := own.labels_in_files:
        # A label that `teach` has corrected stays corrected.
        add_stage(workdir, own, given | labels_so_far(workdir, site.name).classes)
    else:
        log.warning("use_target_labels is set, but no training sample of %s has a label", site.name)
    site.rest()


def _scores(learner: Pupil, model: Model, scoring: Labelled) -> dict[str, Any]:
    if not len(scoring.labels):
        return {"accuracy": None, "balanced_accuracy": None}
    predicted = inference.probabilities(learner.network, model, scoring.inputs).argmax(axis=1)
    right = predicted == scoring.labels
    recalls = [right[scoring.labels == each].mean() for each in np.unique(scoring.labels)]
    return {
        "accuracy": 100 * float(right.mean()),
        "balanced_accuracy": 100 * float(np.mean(recalls)),
    }
