"""Weighing the candidates, on the target's node."""

from typing import Any

import numpy as np

from fruda_jax.algorithms import distances, estimating, ocs, signals
from fruda_jax.models.network import Model
from fruda_jax.protocol import assessment, critics, inference
from fruda_jax.protocol.attempt import Attempt, Offer
from fruda_jax.protocol.curves import Curves
from fruda_jax.protocol.site import Site
from fruda_jax.protocol.tasks import steps_for

CHECKED_SAMPLES = 512
BY_DISTANCE = ("ocs", "pad")


def in_turn(attempt: Attempt, shortlist: list[str]) -> list[str]:
    """The labelled sites, and then the nearest first."""
    site, board = attempt.site, attempt.board
    if not _may_stop_early(attempt) or any(map(board.quiet, shortlist)):
        return shortlist
    gaps = dict(zip(shortlist, board.gaps(site.name, shortlist), strict=True))
    return sorted(
        shortlist, key=lambda name: gaps[name] * (name not in site.settings.labelled_names)
    )


def needless(attempt: Attempt, candidate: str, offers: list[Offer], margin: float) -> bool:
    """No adapted site is expected to beat the labelled ones, so an offer near theirs will do."""
    labelled, board = attempt.site.settings.labelled_names, attempt.board
    if candidate in labelled or not (offers and _may_stop_early(attempt)):
        return False
    standard = board.current(board.source).believed_accuracy
    return max(offer.expected for offer in offers) >= standard - margin


def _may_stop_early(attempt: Attempt) -> bool:
    """Whom a quiet or a guarded site calls must say nothing more of its data."""
    site = attempt.site
    is_open = not (site.is_guarded or attempt.board.quiet(site.name))
    return site.settings.selection.method == "expected" and is_open


async def offer(attempt: Attempt, candidate: str, measured: bool) -> Offer:
    """What a hop from the candidate promises. OCS and `pad` measure a distance as well."""
    site, board, model = attempt.site, attempt.board, await attempt.fetch(candidate)
    found, distance = None, 0.0
    if site.methods.closed_form:
        found = await steps_for(site.task).offer(attempt, candidate)
    if not found or site.methods.neural:
        predictions = inference.probabilities(site.network, model, site.probe())
        _require_finite(site, float(predictions.sum()))
        seen = signals.at_first_sight(predictions, assessment.mix_of(board, candidate))
        expected = estimating.after_training(estimating.expected(seen).accuracy)
        expected *= board.current(candidate).believed_accuracy
        proposal = found.proposal if found else None
        found = Offer(candidate, expected, 0.0, signals.shares(predictions), proposal)
    if measured and site.settings.selection.method in BY_DISTANCE:
        distance = await _distance(attempt, candidate, model)
    elif not (board.quiet(site.name) or board.quiet(candidate)):
        distance = float(board.gaps(site.name, [candidate])[0])
    _require_finite(site, distance)
    return found._replace(distance=distance)


async def _distance(attempt: Attempt, candidate: str, model: Model) -> float:
    """Both nodes embed their own data with the candidate's encoder."""
    site = attempt.site
    features = inference.features_on_arrival(site.network, model, site.probe(), site.task.shape)
    if critics.needed(site.settings) and not site.quiet:
        async with attempt.call(candidate, "critic") as channel:
            return await critics.distance(site, channel, features)
    if attempt.board.current(candidate).noise:  # its summary is all that it tells
        return float(np.linalg.norm(distances.summary(features) - attempt.board.summary(candidate)))
    own = distances.moments(features)
    async with attempt.call(candidate, "moments") as channel:
        return float(distances.bures(await channel.receive("moments", like=own), own))


async def rank(attempt: Attempt, offers: list[Offer]) -> list[Offer]:
    """Best first. The attempt keeps the offers, and their scores for the record."""
    site, board = attempt.site, attempt.board
    # A candidate is wrong on the classes that it has never seen, of which others can tell.
    found = np.max([offer.predicted_mix for offer in offers], axis=0)
    for index, offer in enumerate(offers):
        unseen = found[assessment.mix_of(board, offer.candidate) == 0].sum()
        offers[index] = offer._replace(expected=offer.expected * max(0.0, 1 - unseen))
    attempt.offers = {offer.candidate: offer for offer in offers}

    posts = [board.current(offer.candidate) for offer in offers]
    errors, constants = np.array([(post.error, post.lipschitz) for post in posts]).T
    expected, measured = np.array([(offer.expected, offer.distance) for offer in offers]).T
    by_method = {"ocs": ocs.bounds(errors, constants, measured), "pad": measured}
    scores = by_method.get(site.settings.selection.method, 1 - expected)
    _require_finite(site, float(np.sum(scores)))
    if len(offers) > 1 or attempt.is_compared:
        columns = zip(errors, constants, measured, scores, 100 * expected, strict=True)
        attempt.scores = [await _row(attempt, *pair) for pair in zip(offers, columns, strict=True)]
    return [offers[index] for index in np.argsort(scores, kind="stable")]


async def _row(attempt: Attempt, offer: Offer, values: tuple[float, ...]) -> dict[str, Any]:
    site, names = attempt.site, ("error", "lipschitz", "distance", "score", "expected_accuracy")
    # For the report alone: what OCS's bound is a bound on.
    checked, model = site.data.scoring.first(CHECKED_SAMPLES), await attempt.fetch(offer.candidate)
    return {
        "candidate": offer.candidate,
        **dict(zip(names, map(float, values), strict=True)),
        **({"expected_accuracy": None} if site.task.is_regression else {}),
        "passed_over": False,
        "accuracy": inference.accuracy(site.network, model, checked),
    }


def _require_finite(site: Site, score: float) -> None:
    Curves(f"selection for '{site.name}'", "adapt.encoder_rate").require_finite("a score", score)
