"""Turns a site's labels into its next taught stage. The caller holds the site's lock."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fruda_jax import __version__
from fruda_jax.data.comparison.inputs import score_places
from fruda_jax.data.domain import Reader, Task
from fruda_jax.data.outcomes import outcome_of
from fruda_jax.protocol import consultation, inference, metrics
from fruda_jax.protocol.selection import consortium
from fruda_jax.protocol.site import Site
from fruda_jax.runs import loader, verdict
from fruda_jax.runs.checkpoints import NO_EXTRAS, Checkpoints
from fruda_jax.runs.results import DETAILS, OF_NUMBERS
from fruda_jax.runs.workdir import Workdir
from fruda_jax.teaching import priors, store
from fruda_jax.teaching.class_learner import ClassLearner
from fruda_jax.teaching.file_labels import FileLabels
from fruda_jax.teaching.learner import ActiveLearner, Guesses, Labels
from fruda_jax.teaching.number_learner import NumberLearner
from fruda_jax.teaching.samples import SiteSamples

OF_CLASSES = (
    *metrics.MEASURED,
    *("expected_accuracy", "expected_range", "expected_auc", "expected_commonest"),
    *("assumed_rates", "other_classes"),
)
# For each kind of outcome: its learner, and the figures of results.json that a stage replaces.
TAUGHT: dict[str, tuple[type[ActiveLearner], tuple[str, ...]]] = {
    "classification": (ClassLearner, OF_CLASSES),
    "regression": (NumberLearner, OF_NUMBERS),
}
log = logging.getLogger("fruda_jax")


def labels_so_far(workdir: Workdir, name: str) -> Labels:
    if (stage := store.read(workdir, name)) is None:
        return Labels({}, [])
    classes = dict(zip(stage.rows, stage.labels, strict=True))
    known = stage.prior, tuple(stage.new_classes), stage.mean, stage.guesses
    return Labels(classes, stage.asked, *known)


def learner_for(task: Task) -> type[ActiveLearner]:
    return TAUGHT[outcome_of(task).kind][0]


def learner_of(workdir: Workdir, own: SiteSamples) -> ActiveLearner:
    site = own.site
    untaught = consultation.pooled_model(site) or loader.untaught(workdir, site.settings, site.name)
    model, record, extras = untaught
    further = len(own.names) - own.training if own.names[0] not in own.names[own.training :] else 0
    file_labels = FileLabels.of(site, record, consortium.may_pool(site.methods))
    more = extras.start, bool(score_places(site.task)), further, file_labels
    return learner_for(site.task)(
        site.settings, site.network, model, record, own.samples, own.training, *more
    )


def add_stage(
    workdir: Workdir,
    own: SiteSamples,
    given: dict[int, Any],
    shares: dict[int, float] | None = None,
    mean: float | None = None,
    asked: Sequence[int] = (),
    guesses: Guesses | None = None,
    learner: ActiveLearner | None = None,
) -> bool:
    """Teaches the site's model and stores it as the next stage. Returns False if nothing is new.

    `shares` are the known part of the site's class prior, and `asked` holds the rows that an
    earlier version of the site asked for. A caller that has loaded the `learner` passes it on.
    """
    name, learner = own.site.name, learner or learner_of(workdir, own)
    last, earlier = store.read(workdir, name), labels_so_far(workdir, name)
    now = priors.updated(earlier, learner, own.classes, shares, mean)
    now = now._replace(guesses=guesses or earlier.guesses)
    checkpoints = Checkpoints(store.folder(workdir, name), workdir.scratch)
    # A revisit may since have given the site a better model to start from.
    is_whole = last and last.base == learner.record.attempt and last.number in checkpoints.records()
    if is_whole and given.items() <= earlier.given.items() and now == earlier:
        return False
    model, record, labels, risks = learner.learn(given, now._replace(asked=[*now.asked, *asked]))
    number, rows = store.count(workdir, name) + 1, sorted(labels.given)
    scored, network = own.scoring_without(rows), replace(learner.network, classes=len(own.classes))
    record = replace(record, attempt=number, version=__version__, other_classes=own.other_classes)
    outcome = outcome_of(replace(own.site.task, classes=own.classes))
    measured = metrics.measured(network, model, scored, outcome)
    risks = inference.probabilities(network, model, own.site.probe()) if risks is None else risks
    shown = metrics.shown(network, model, own.site.data, measured, risks)
    record = metrics.detailed(metrics.scored(record, measured, outcome), shown, outcome, risks)
    checkpoints.save(record, model, None, metrics.kept(NO_EXTRAS, shown, outcome, risks))
    figures = (
        *TAUGHT[outcome.kind][1],
        *DETAILS,
        "effective_samples",
        "pool",
        *["joined"] * bool(record.joined),
    )
    stage = store.Stage(
        number=number,
        base=learner.record.attempt,
        rows=rows,
        labels=[labels.given[row] for row in rows],
        asked=labels.asked,
        outcome=record.picked(*figures, "trust", "scored_samples")
        | verdict.of_record(record).stored(),
        accuracy_before=inference.accuracy(learner.network, learner.model, scored),
        prior=labels.prior,
        new_classes=list(labels.new_classes),
        mean=labels.mean,
        digests=[f"{digest:x}" for digest in own.digests[rows].tolist()],
        guesses=labels.guesses,
    )
    store.write(workdir, name, stage)
    new = len(given.keys() - earlier.given.keys())
    changed = sum(earlier.given.get(row, label) != label for row, label in given.items())
    said = f"{new} new labels, {changed} changed, {len(rows)} in all"
    said += ", and its class prior" * bool(labels.prior) + ", and its mean" * (
        labels.mean is not None
    )
    said += f", and {len(now.guesses.rows)} model-labelled samples" if now.guesses else ""
    log.info("%s, stage %d: %s", name, number, said)
    return True


def known_from_files(
    own: SiteSamples, earlier: Labels
) -> tuple[dict[int, float] | None, float | None]:
    """The class shares or the mean that the files' weighted labels give, unless the user gave any.

    A learner counts labels alike. So without these, censoring would make its risks too high.
    """
    data = own.site.data.training
    if (weights := data.weights) is None or earlier.prior or earlier.mean is not None:
        return None, None
    if not own.classes:
        return None, float(np.average(data.labels, weights=weights))
    shares = np.bincount(data.labels, weights, len(own.site.task.classes)) / weights.sum()
    return (
        dict(enumerate(shares.tolist())) if own.classes == own.site.task.classes else None
    ), None


def teach_from_files(workdir: Workdir, site: Site, reader: Reader) -> None:
    """Teaches a site the labels in its own files, as a run does under `use_target_labels`."""
    if site.name == site.source and not site.pools.records():
        return
    own = SiteSamples.of(site, reader, labels_so_far(workdir, site.name).new_classes)
    if given := own.labels_in_files:
        # A label that `teach` has corrected stays corrected.
        earlier = labels_so_far(workdir, site.name)
        add_stage(workdir, own, given | earlier.given, *known_from_files(own, earlier))
    elif not site.settings.labelled:  # in a consortium, a newcomer is no surprise
        log.warning("use_target_labels is set, but no training sample of %s has a label", site.name)
    site.rest()
