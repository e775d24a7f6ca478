"""Weighing the candidates, on the target's node."""

import numpy as np

from fruda_jax.algorithms.alignment import summaries
from fruda_jax.algorithms.estimation import estimates, indicators
from fruda_jax.algorithms.fruda import ocs
from fruda_jax.models.network import Model
from fruda_jax.protocol import assessment, inference
from fruda_jax.protocol.attempt import Attempt, Offer
from fruda_jax.protocol.curves import Curves
from fruda_jax.protocol.selection import critics
from fruda_jax.protocol.site import Site
from fruda_jax.protocol.tasks import steps_for
from fruda_jax.runs.diagnostics import CandidateScore

# Enough to score a candidate to about 2 points.
CHECKED_SAMPLES = 512
BY_DISTANCE = ("ocs", "pad")


def in_turn(attempt: Attempt, shortlist: list[str]) -> list[str]:
    """The labelled sites, and then the nearest first."""
    site, peers = attempt.site, attempt.peers
    if not _may_stop_early(attempt) or any(map(peers.quiet, shortlist)):
        return shortlist
    gaps = dict(zip(shortlist, peers.gaps(site.name, shortlist), strict=True))
    return sorted(
        shortlist, key=lambda name: gaps[name] * (name not in site.settings.labelled_names)
    )


def needless(attempt: Attempt, candidate: str, offers: list[Offer], margin: float) -> bool:
    """No adapted site is expected to beat the labelled ones, so an offer near theirs will do."""
    labelled, peers = attempt.site.settings.labelled_names, attempt.peers
    if candidate in labelled or not (offers and _may_stop_early(attempt)):
        return False
    standard = peers.current(peers.source).believed_accuracy
    return max(offer.expected for offer in offers) >= standard - margin


def _may_stop_early(attempt: Attempt) -> bool:
    """Whom a quiet or a guarded site calls must say nothing more of its data."""
    site = attempt.site
    is_open = not (site.is_guarded or attempt.peers.quiet(site.name))
    return site.settings.selection.method == "expected" and is_open


async def offer(attempt: Attempt, candidate: str, measured: bool) -> Offer:
    """What a hop from the candidate promises. OCS and `pad` measure a distance as well."""
    site, peers, model = attempt.site, attempt.peers, await attempt.fetch(candidate)
    found, distance = None, 0.0
    if site.methods.closed_form:
        found = await steps_for(site.task).offer(attempt, candidate)
    if not found or site.methods.neural:
        predictions = inference.probabilities(site.network, model, site.probe())
        _require_finite(site, float(predictions.sum()))
        seen = indicators.of_unadapted(predictions, assessment.prior_of(peers, candidate))
        expected = estimates.after_training(estimates.expected(seen).accuracy)
        expected *= peers.current(candidate).believed_accuracy
        proposal = found.proposal if found else None
        found = Offer(candidate, expected, 0.0, indicators.predicted_prior(predictions), proposal)
    if measured and site.settings.selection.method in BY_DISTANCE:
        distance = await _distance(attempt, candidate, model)
    elif not (peers.quiet(site.name) or peers.quiet(candidate)):
        distance = float(peers.gaps(site.name, [candidate])[0])
    _require_finite(site, distance)
    return found._replace(distance=distance)


async def _distance(attempt: Attempt, candidate: str, model: Model) -> float:
    """Both nodes embed their own data with the candidate's encoder."""
    site = attempt.site
    features = inference.features_on_arrival(site.network, model, site.probe(), site.task.shape)
    if critics.needed(site.settings) and not site.quiet:
        async with attempt.call(candidate, "critic") as channel:
            return await critics.distance(site, channel, features)
    if attempt.peers.current(candidate).noise:  # its summary is all that it tells
        return float(np.linalg.norm(summaries.summary(features) - attempt.peers.summary(candidate)))
    own = summaries.moments(features)
    async with attempt.call(candidate, "moments") as channel:
        return float(summaries.bures(await channel.receive("moments", like=own), own))


async def rank(attempt: Attempt, offers: list[Offer]) -> list[Offer]:
    """Best first. The attempt keeps the offers, and their scores for the record."""
    site, peers = attempt.site, attempt.peers
    # A candidate is wrong on the classes that it has never seen, of which others can tell.
    found = np.max([offer.predicted_prior for offer in offers], axis=0)
    for index, offer in enumerate(offers):
        unseen = found[assessment.prior_of(peers, offer.candidate) == 0].sum()
        offers[index] = offer._replace(expected=offer.expected * max(0.0, 1 - unseen))
    attempt.offers = {offer.candidate: offer for offer in offers}

    posts = [peers.current(offer.candidate) for offer in offers]
    errors, constants = np.array([(post.error, post.lipschitz) for post in posts]).T
    expected, measured = np.array([(offer.expected, offer.distance) for offer in offers]).T
    by_method = {"ocs": ocs.bounds(errors, constants, measured), "pad": measured}
    scores = by_method.get(site.settings.selection.method, 1 - expected)
    _require_finite(site, float(np.sum(scores)))
    if len(offers) > 1 or attempt.is_compared:
        attempt.scores = [
            await _scored(attempt, *pair) for pair in zip(offers, scores, strict=True)
        ]
    return [offers[index] for index in np.argsort(scores, kind="stable")]


async def _scored(attempt: Attempt, offer: Offer, score: float) -> CandidateScore:
    site, post = attempt.site, attempt.peers.current(offer.candidate)
    checked, model = site.data.scoring.first(CHECKED_SAMPLES), await attempt.fetch(offer.candidate)
    return CandidateScore(
        offer.candidate,
        error=float(post.error),
        lipschitz=float(post.lipschitz),
        distance=float(offer.distance),
        score=float(score),
        expected_accuracy=None if site.task.is_regression else float(100 * offer.expected),
        accuracy=inference.accuracy(site.network, model, checked),
    )


def _require_finite(site: Site, score: float) -> None:
    Curves(f"selection for '{site.name}'", "adapt.encoder_rate").require_finite("a score", score)
