"""One step of each traffic baseline. Both send per-sample features, and run only when named."""

from typing import Any

import jax

from fruda_jax.algorithms import sharing
from fruda_jax.protocol.job import Attempt, Job
from fruda_jax.protocol.sides import TargetSide


def _target_gradient(job: Job, target: TargetSide, partner: str, shared: jax.Array) -> jax.Array:
    key, (samples, labels) = target.next_batches()
    target.learner, target.replicas[partner], gradient, info = sharing.target_gradient(
        job.methods.game,
        job.methods.hop,
        target.learner,
        target.replicas[partner],
        key,
        (samples[0], labels[0]),
        shared,
    )
    target.infos.append(info)
    return gradient


def features_round(job: Job, attempt: Attempt, target: Any, helpers: dict[str, Any]) -> None:
    """The collaborator sends a batch of features, and the target does the rest."""
    (other,) = attempt.collaborators
    if helpers:
        _, (features,) = helpers[other].next_batches()
    shared = attempt.link.send("features", other, attempt.target, lambda: features[0])
    if target:
        gradient = _target_gradient(job, target, other, shared)
        target.learner = sharing.descend(job.methods.hop, target.learner, gradient)


def fada_round(job: Job, attempt: Attempt, target: Any, helpers: dict[str, Any]) -> None:
    """FADA*: both nodes train the encoder, and average its gradient at every step."""
    name, (other,), link, recipe = (
        attempt.target,
        attempt.collaborators,
        attempt.link,
        job.methods.hop,
    )
    helper, gradients = helpers.get(other), {}
    if helper:
        key, (samples, labels) = helper.next_batches()
    shared = link.send(
        "features",
        other,
        name,
        lambda: sharing.collaborator_features(recipe, helpers[other].learner, key, samples[0]),
    )
    pull = link.send(
        "feature_gradient",
        name,
        other,
        lambda: sharing.feature_gradient(job.methods.game, target.replicas[other], shared),
    )
    if target:
        gradients[name] = _target_gradient(job, target, other, shared)
    if helper:
        helper.learner, gradients[other] = sharing.collaborator_gradient(
            recipe, helper.learner, key, (samples[0], labels[0]), pull
        )
    mean = link.mean("encoder_gradient", (other, name), gradients)
    for side in filter(None, (target, helper)):
        side.learner = sharing.descend(recipe, side.learner, mean)


ROUNDS = {"features": features_round, "fada": fada_round}
