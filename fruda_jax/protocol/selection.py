"""Choosing a collaborator: measure each candidate's distance, then take the smallest bound."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from fruda_jax.algorithms import dils, distances, ocs
from fruda_jax.protocol import inference
from fruda_jax.protocol.job import Attempt, Curves, Job

CRITIC_BATCH, CRITIC_RATE = 64, 3e-3
CHECKED_SAMPLES = 512
Features = dict[str, np.ndarray]  # of the pair's hosted ends


def select(job: Job, attempt: Attempt, candidates: list[str]) -> Attempt:
    if len(candidates) < 2 or job.settings.selection.method == "multi":
        attempt.collaborators = candidates
        return attempt
    measured = [_distance(job, attempt, candidate) for candidate in candidates]
    choice = _choose(job, attempt, candidates, measured) if job.hosts(attempt.target) else None
    told = [
        attempt.link.send("choice", attempt.target, name, lambda: choice) for name in candidates
    ]
    attempt.collaborators = [name for name in [choice, *told] if name][:1]
    return attempt


def _choose(job: Job, attempt: Attempt, candidates: list[str], measured: list[float]) -> str:
    records = [job.board.current(candidate) for candidate in candidates]
    errors, constants = np.array([(record.error, record.lipschitz) for record in records]).T
    scores, barred = np.array(measured), np.zeros(len(candidates), bool)
    if job.settings.selection.method == "ocs":
        scores = ocs.bounds(errors, constants, scores)
        barred = _screen(job, attempt, candidates) if job.settings.selection.screen else barred
    checked = job.site(attempt.target).scoring.first(CHECKED_SAMPLES)
    parts = zip(candidates, barred.tolist(), errors, constants, measured, scores, strict=True)
    for candidate, passed_over, *values in parts:
        named = zip(("error", "lipschitz", "distance", "score"), map(float, values), strict=True)
        # For the report alone: what the bound is a bound on.
        truth = inference.accuracy(job.network, job.fetch(attempt, candidate), checked)
        attempt.scores.append(
            {"candidate": candidate, **dict(named), "passed_over": passed_over, "accuracy": truth}
        )
    total = float(np.sum(scores))
    Curves(f"selection for '{attempt.target}'", "adapt.encoder_rate").require_finite(
        "a score", total
    )
    return candidates[np.argmin(np.where(barred, np.inf, scores))]


def _screen(job: Job, attempt: Attempt, candidates: list[str]) -> np.ndarray:
    probe, source = job.probe(attempt.target), job.board.current(job.board.source)
    models = [job.fetch(attempt, candidate) for candidate in candidates]
    predicted = np.array([inference.probabilities(job.network, model, probe) for model in models])
    return ocs.passed_over(predicted.argmax(axis=2), np.array(source.class_mix))


def _distance(job: Job, attempt: Attempt, candidate: str) -> Any:
    """Both nodes embed their own data with the candidate's encoder. Known to the target's node."""
    target, selection = attempt.target, job.settings.selection
    models = {target: job.fetch(attempt, candidate)}
    if job.hosts(candidate):
        models[candidate] = job.model(candidate)
    features = {
        name: inference.infer(job.network, model, job.probe(name))[0]
        for name, model in models.items()
        if job.hosts(name)
    }
    if not features:
        return None
    if selection.method == "pad":
        return proxy_a_distance(job, attempt, candidate, features)
    measure = bures if selection.distance == "bures" else wasserstein
    return measure(job, attempt, candidate, features)


def bures(job: Job, attempt: Attempt, candidate: str, features: Features) -> float | None:
    target = attempt.target
    theirs = attempt.link.send(
        "moments", candidate, target, lambda: distances.moments(features[candidate])
    )
    return theirs and float(distances.bures(theirs, distances.moments(features[target])))


def wasserstein(job: Job, attempt: Attempt, candidate: str, features: Features) -> float:
    means = {name: own.mean(axis=0) for name, own in features.items()}
    middle = attempt.link.mean("feature_mean", (candidate, attempt.target), means)
    gaps = {name: 2 * (np.asarray(middle) - mean) for name, mean in means.items()}
    centred = {name: own - np.asarray(middle) for name, own in features.items()}
    train = partial(_train_critic, job, attempt, candidate)
    weights = train(centred, lambda name: partial(distances.critic_gradient, gap=gaps[name]))
    critic, key = job.methods.game.discriminator, job.key(attempt.target, "reading")
    readings = {
        name: distances.critic_reading(critic, weights, key, own, _sign(attempt, name), gaps[name])
        for name, own in centred.items()
    }
    mean = attempt.link.mean("critic_reading", (candidate, attempt.target), readings)
    return distances.wasserstein(mean)


def proxy_a_distance(job: Job, attempt: Attempt, candidate: str, features: Features) -> float:
    """Trained on one half of each node's samples, and tested on the other."""
    halves = {name: own[::2] for name, own in features.items()}
    weights = _train_critic(
        job, attempt, candidate, halves, lambda _: distances.classifier_gradient
    )
    critic = job.methods.game.discriminator
    readings = {
        name: distances.classifier_error(critic, weights, own[1::2], _sign(attempt, name))
        for name, own in features.items()
    }
    mean = attempt.link.mean("critic_reading", (candidate, attempt.target), readings)
    return distances.proxy_a_distance(mean)


def _sign(attempt: Attempt, name: str) -> float:
    return -1.0 if name == attempt.target else 1.0


def _train_critic(
    job: Job,
    attempt: Attempt,
    candidate: str,
    features: Features,
    gradient_of: Callable[[str], Callable[..., Any]],
) -> Any:
    """Both nodes apply the same gradient at every step, so a process needs only one replica."""
    game = job.methods.game._replace(period=1, rate=CRITIC_RATE, optimiser="adam")
    stage = "critic", attempt.target, candidate
    width = next(iter(features.values())).shape[1]
    replica = dils.init(game, job.key(*stage), width)
    rngs = {name: job.rng(name, *stage) for name in features}
    for step in range(job.settings.selection.critic_steps):
        gradients = {
            name: gradient_of(name)(
                game.discriminator,
                replica.weights[0],
                job.key(name, *stage, step),
                own[rngs[name].integers(len(own), size=CRITIC_BATCH)],
                _sign(attempt, name),
            )
            for name, own in features.items()
        }
        ends, codec = (candidate, attempt.target), job.settings.sync.codec
        mean = attempt.link.mean("critic_gradient", ends, gradients, codec)
        replica = dils.apply_sync(game, replica, mean)
    return replica.weights[0]
