"""One hop: the target adapts from its collaborator by DILS."""

from typing import Any

from fruda_jax.protocol import baselines, lessons
from fruda_jax.protocol.assessment import conclude, conclude_unadapted
from fruda_jax.protocol.job import Attempt, Job
from fruda_jax.protocol.sides import CollaboratorSide, MovingCollaboratorSide, TargetSide
from fruda_jax.runs.progress import track


def adapt(job: Job, attempt: Attempt) -> None:
    name, link, settings = attempt.target, attempt.link, job.settings
    if not attempt.collaborators:
        if job.hosts(name):
            conclude_unadapted(job, attempt)
        return

    # The target's encoder starts as a copy of the collaborator's.
    start = job.fetch(attempt, attempt.collaborators[0])
    partners = attempt.collaborators if settings.adapt.adversarial_weight else []
    moving = job.methods.game.objective.moves_collaborator
    side = MovingCollaboratorSide if moving or settings.sync.method == "fada" else CollaboratorSide
    helpers: Any = {other: side(job, attempt, other) for other in partners if job.hosts(other)}
    target: Any = TargetSide(job, attempt, start, partners) if job.hosts(name) else None
    if not (target or helpers):
        return
    play_round = baselines.ROUNDS.get(settings.sync.method, dils_round) if partners else dils_round

    plan = lessons.plan(job, settings.adapt.steps)
    for index, steps in track(f"{name} from {attempt.collaborators[0]}", plan, bool(target)):
        if target:
            target.begin_lesson(steps, index / len(plan))
        for other in partners:
            mix = None
            if settings.adapt.match_classes and settings.refine.enabled:
                mix = link.send("class_mix", name, other, lambda: target.class_mix(), recurs=True)
            if other in helpers:
                helpers[other].begin_lesson(steps, mix)
        for _ in range(steps // job.methods.game.period):
            play_round(job, attempt, target, helpers)
        if target:
            target.end_lesson(steps)

    model = target and target.learner.average
    if moving and partners:
        (other,) = partners
        retrained = link.send(
            "classifier", other, name, lambda: helpers[other].retrained_classifier()
        )
        model = model and model._replace(classifier=retrained)
    if target:
        conclude(job, attempt, target, start, model)


def dils_round(
    job: Job, attempt: Attempt, target: TargetSide | None, helpers: dict[str, CollaboratorSide]
) -> None:
    """p steps on each node, then one sync. A side that another process hosts is absent here."""
    target_buffers = target.round() if target else {}
    for other in target_buffers or helpers:
        buffers = {attempt.target: target_buffers[other]} if target else {}
        if other in helpers:
            buffers[other] = helpers[other].round()
        synced = attempt.link.mean(
            "discriminator_gradient", (other, attempt.target), buffers, job.settings.sync.codec
        )
        if target:
            target.apply_sync(other, synced)
        if other in helpers:
            helpers[other].apply_sync(synced)
