"""What a target makes of its hop, on its own node: trust, the model to keep, and its record."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from fruda_jax import seeds
from fruda_jax.algorithms import distances, lipschitz, supervised, training, trust
from fruda_jax.models.network import Model
from fruda_jax.protocol import inference, lessons
from fruda_jax.protocol.board import Board
from fruda_jax.protocol.curves import Curves
from fruda_jax.protocol.sides import TargetSide
from fruda_jax.protocol.site import FEWEST_SHARED, Site
from fruda_jax.runs.records import Record

CHALLENGE_STEPS = 512
# Merged classes end below both shares of what they began with; real skew stays above one.
CLOSED_GAP = 0.6
CLEAN_SPLIT = 0.6  # of the uncertainty


class Verdict(NamedTuple):
    model: Model
    findings: dict[str, Any]  # fields of the attempt's Record


def conclude(
    site: Site,
    board: Board,
    collaborators: list[str],
    side: TargetSide,
    start: Model,
    model: Model,
) -> Verdict:
    settings = site.settings.trust
    collaborator, source = board.current(collaborators[0]), board.current(board.source)
    predictions = inference.probabilities(site.network, model, site.probe())
    side.curves.require_finite("a prediction", float(predictions.sum()))

    own_trust, failed = _judge(site, board, side, start, predictions)
    score = min(own_trust, collaborator.trust)  # no more trustworthy than its collaborator
    trusted, kept_unadapted = score >= settings.threshold, False
    if settings.fallback:
        unadapted_model = site.model(0)
        unadapted = inference.probabilities(site.network, unadapted_model, site.probe())
        kept_unadapted = failed or trust.needless(unadapted, predictions, source.uncertainty)
        if kept_unadapted:
            model, predictions = unadapted_model, unadapted

    uncertainty = trust.uncertainty(predictions)
    findings = {
        # A hop adds the L1 distance between the new predictions and the labels that they suggest.
        "error": (source if kept_unadapted else collaborator).error + 2 * uncertainty,
        "uncertainty": uncertainty,
        "trust": score,
        "trusted": trusted,
        "collaborator": ",".join(collaborators),
        "kept_unadapted": kept_unadapted,
        "curves": dict(side.curves.values),
    }
    return Verdict(model, findings)


def conclude_unadapted(site: Site) -> Verdict:
    """With no hop there is nothing to judge."""
    return Verdict(site.model(0), {"kept_unadapted": True})


def _judge(
    site: Site, board: Board, side: TargetSide, start: Model, predictions: np.ndarray
) -> tuple[float, bool]:
    """The hop's own trust, and whether it failed outright."""
    before, after = side.teacher.first_predictions.argmax(axis=1), predictions.argmax(axis=1)
    mix = np.array(board.current(board.source).class_mix)
    score, settings = trust.continuity(before, after, len(mix)), site.settings.trust
    if _merges_earlier_classes(site, board, after, mix):
        return 0.0, True
    if score < settings.threshold and side.teacher.renames:
        return score, trust.swapped(before, after, len(mix))
    if score < settings.threshold:
        return score, trust.overturned(before, after)
    doubtful = settings.challenge and trust.lacks_classes(after, mix)
    if doubtful and (rival := _challenge(site, board, side, start)) is not None:
        score = min(score, trust.continuity(before, rival, len(mix)))
    return score, score < settings.threshold


def _merges_earlier_classes(site: Site, board: Board, after: np.ndarray, mix: np.ndarray) -> bool:
    """A revisit that keeps its collaborator's merged classes is continuous, and yet a step back."""
    current = board.current(site.name)
    if current.attempt == 0 or current.kept_unadapted:
        return False
    earlier = inference.probabilities(site.network, site.model(current.attempt), site.probe())
    return trust.merged(earlier.argmax(axis=1), after, mix)


def _challenge(site: Site, board: Board, side: TargetSide, start: Model) -> np.ndarray | None:
    """Classes are missing: are they absent, or did the hop merge them into others?

    A short local run insists on the source's mix. Merged clusters come apart and take the empty
    names. A truly skewed target can close the gap only by cutting through a cluster, which leaves
    it unsure. Returns that run's classes if the gap closed cleanly.
    """
    recipe = site.methods.hop._replace(anneal_steps=CHALLENGE_STEPS)
    learner = training.init(recipe, start)
    rng = site.rng("challenge", board.next_attempt(site.name))
    gaps = []
    for steps in lessons.plan(site, CHALLENGE_STEPS):
        *data, gap = side.teacher.forced_lesson(rng, learner.average, steps)
        learner, _ = supervised.steps(recipe, learner, seeds.next_key(rng), tuple(data))
        gaps.append(gap)
    if min(gaps[-2:]) > CLOSED_GAP * gaps[0]:
        return None
    rival = inference.probabilities(site.network, learner.average, site.probe())
    first = trust.uncertainty(side.teacher.first_predictions)
    return rival.argmax(axis=1) if trust.uncertainty(rival) < CLEAN_SPLIT * first else None


def introduce(site: Site, record: Record, model: Model) -> Record:
    """Attempt 0 also holds a summary of the site's features under the source's model."""
    if not site.quiet:
        features = inference.infer(site.network, model, site.probe())[0]
        summary = [float(f"{value:.3g}") for value in np.asarray(distances.summary(features))]
        Curves("the source's model", "source.rate").require_finite("a feature", sum(summary))
        record = dataclasses.replace(record, summary=summary)
    return measure(site, record, model)


def measure(site: Site, record: Record, model: Model) -> Record:
    """Fills in what every record holds."""
    data, whole = site.data, site.settings.lipschitz.scope == "network"
    labelled = site.settings.selection.error == "labelled"
    if record.attempt and labelled and len(data.validation.labels) >= FEWEST_SHARED:
        error = inference.l1_error(site.network, model, data.validation)
        record = dataclasses.replace(record, error=error)
    return dataclasses.replace(
        record,
        lipschitz=float(lipschitz.constant(site.network, model, site.task.shape, whole)),
        accuracy=inference.accuracy(site.network, model, data.scoring),
        data=data.description,
        fingerprint=data.fingerprint,
    )
