"""What a target makes of its hop, on its own node: trust, the model to keep, and its record."""

import dataclasses
import logging
from typing import Any

import numpy as np

from fruda_jax import seeds
from fruda_jax.algorithms import lipschitz, supervised, training, trust
from fruda_jax.models.network import Model
from fruda_jax.protocol import inference, lessons
from fruda_jax.protocol.job import Attempt, Job
from fruda_jax.protocol.sides import TargetSide
from fruda_jax.runs.records import Record
from fruda_jax.runs.results import format_percent

CHALLENGE_STEPS = 512
# Merged classes end below both shares of what they began with; real skew stays above one.
CLOSED_GAP = 0.6
CLEAN_SPLIT = 0.6  # of the uncertainty


def conclude(job: Job, attempt: Attempt, side: TargetSide, start: Model, model: Model) -> None:
    name, settings, board = attempt.target, job.settings.trust, job.board
    collaborator, source = board.current(attempt.collaborators[0]), board.current(board.source)
    predictions = inference.probabilities(job.network, model, job.probe(name))
    side.curves.require_finite("a prediction", float(predictions.sum()))

    own_trust, failed = _judge(job, attempt, side, start, predictions)
    score = min(own_trust, collaborator.trust)  # no more trustworthy than its collaborator
    trusted, kept_unadapted = score >= settings.threshold, False
    if settings.fallback:
        unadapted_model = job.fetch(attempt, board.source)
        unadapted = inference.probabilities(job.network, unadapted_model, job.probe(name))
        kept_unadapted = failed or trust.needless(unadapted, predictions, source.uncertainty)
        if kept_unadapted:
            model, predictions = unadapted_model, unadapted

    uncertainty = trust.uncertainty(predictions)
    _finish(
        job,
        attempt,
        model,
        # A hop adds the L1 distance between the new predictions and the labels that they suggest.
        error=(source if kept_unadapted else collaborator).error + 2 * uncertainty,
        uncertainty=uncertainty,
        trust=score,
        trusted=trusted,
        collaborator=",".join(attempt.collaborators),
        kept_unadapted=kept_unadapted,
        curves=dict(side.curves.values),
    )


def conclude_unadapted(job: Job, attempt: Attempt) -> None:
    """With no hop there is nothing to judge."""
    _finish(job, attempt, job.fetch(attempt, job.board.source), kept_unadapted=True)


def _judge(
    job: Job, attempt: Attempt, side: TargetSide, start: Model, predictions: np.ndarray
) -> tuple[float, bool]:
    """The hop's own trust, and whether it failed outright."""
    before, after = side.teacher.first_predictions.argmax(axis=1), predictions.argmax(axis=1)
    mix = np.array(job.board.current(job.board.source).class_mix)
    score, settings = trust.continuity(before, after, len(mix)), job.settings.trust
    if _merges_earlier_classes(job, attempt, after, mix):
        return 0.0, True
    if score < settings.threshold and side.teacher.renames:
        return score, trust.swapped(before, after, len(mix))
    if score < settings.threshold:
        return score, trust.overturned(before, after)
    doubtful = settings.challenge and trust.lacks_classes(after, mix)
    if doubtful and (rival := _challenge(job, attempt, side, start)) is not None:
        score = min(score, trust.continuity(before, rival, len(mix)))
    return score, score < settings.threshold


def _merges_earlier_classes(job: Job, attempt: Attempt, after: np.ndarray, mix: np.ndarray) -> bool:
    """A revisit that keeps its collaborator's merged classes is continuous, and yet a step back."""
    name = attempt.target
    if attempt.number == 1 or job.board.current(name).kept_unadapted:
        return False
    earlier = inference.probabilities(job.network, job.model(name), job.probe(name))
    return trust.merged(earlier.argmax(axis=1), after, mix)


def _challenge(job: Job, attempt: Attempt, side: TargetSide, start: Model) -> np.ndarray | None:
    """Classes are missing: are they absent, or did the hop merge them into others?

    A short local run insists on the source's mix. Merged clusters come apart and take the empty
    names. A truly skewed target can close the gap only by cutting through a cluster, which leaves
    it unsure. Returns that run's classes if the gap closed cleanly.
    """
    recipe = job.methods.hop._replace(anneal_steps=CHALLENGE_STEPS)
    learner, rng = (
        training.init(recipe, start),
        job.rng(attempt.target, "challenge", attempt.number),
    )
    gaps = []
    for steps in lessons.plan(job, CHALLENGE_STEPS):
        *data, gap = side.teacher.forced_lesson(rng, learner.average, steps)
        learner, _ = supervised.steps(recipe, learner, seeds.next_key(rng), tuple(data))
        gaps.append(gap)
    if min(gaps[-2:]) > CLOSED_GAP * gaps[0]:
        return None
    rival = inference.probabilities(job.network, learner.average, job.probe(attempt.target))
    first = trust.uncertainty(side.teacher.first_predictions)
    return rival.argmax(axis=1) if trust.uncertainty(rival) < CLEAN_SPLIT * first else None


def measure(job: Job, record: Record, model: Model) -> Record:
    """Fills in what every record holds."""
    site, whole = job.site(record.domain), job.settings.lipschitz.scope == "network"
    return dataclasses.replace(
        record,
        lipschitz=float(lipschitz.constant(job.network, model, job.task.shape, whole)),
        accuracy=inference.accuracy(job.network, model, site.scoring),
        data=site.description,
        fingerprint=site.fingerprint,
    )


def _finish(job: Job, attempt: Attempt, model: Model, **findings: Any) -> None:
    validation = job.site(attempt.target).validation
    if job.settings.selection.error == "labelled" and len(validation.labels):
        findings["error"] = inference.l1_error(job.network, model, validation)
    record = Record(
        attempt.target,
        attempt.number,
        received=list(attempt.received),
        scores=attempt.scores,
        traffic=attempt.link.entries(),
        **findings,
    )
    record = measure(job, record, model)
    job.finish(record, model, attempt.received)
    logging.getLogger("fruda_jax").info(
        "%s from %s: trust %.2f%s, accuracy %s",
        record.domain,
        record.collaborator or "no one",
        record.trust,
        ", keeps the unadapted model" * record.kept_unadapted,
        format_percent(record.accuracy),
    )
