"""Weighing the candidates, on the target's node."""

import numpy as np

from fruda_jax.algorithms.fruda import ocs
from fruda_jax.config.schema import Settings
from fruda_jax.protocol import assessment, inference
from fruda_jax.protocol.attempt import Attempt, Offer
from fruda_jax.protocol.selection import distances
from fruda_jax.runs.diagnostics import CandidateScore
from fruda_jax.runtime.errors import UserError

# Enough labelled samples to measure a candidate's accuracy to about 2 points.
CHECKED_SAMPLES = 512


def in_turn(attempt: Attempt, shortlist: list[str]) -> list[str]:
    """The order in which to ask the candidates: the labelled sites, and then the nearest first.

    A site that may not stop early keeps the shortlist's order.
    """
    site, peers = attempt.site, attempt.peers
    if not _may_stop_early(attempt) or any(map(peers.quiet, shortlist)):
        return shortlist
    gaps = dict(zip(shortlist, peers.gaps(site.name, shortlist), strict=True))
    first = *site.settings.labelled_names, attempt.pool
    return sorted(shortlist, key=lambda name: gaps[name] * (name not in first))


def needless(attempt: Attempt, candidate: str, offers: list[Offer], margin: float) -> bool:
    """Whether the candidate need not be asked, as an offer in hand is good enough.

    No adapted site is expected to beat the labelled ones, so an offer within `margin` of their
    accuracy will do.
    """
    labelled, peers = attempt.site.settings.labelled_names, attempt.peers
    if candidate in labelled or not (offers and _may_stop_early(attempt)):
        return False
    standard = peers.current(attempt.pool or peers.source).believed_accuracy
    return max(offer.expected for offer in offers) >= standard - margin


def _may_stop_early(attempt: Attempt) -> bool:
    """Whether the site may stop asking candidates once an offer is good enough.

    A quiet or a guarded site may not, as whom it calls must reveal nothing more about its data.
    """
    site = attempt.site
    is_open = not (site.is_guarded or attempt.peers.quiet(site.name))
    return site.rule.is_by_expectation and is_open


async def offer(attempt: Attempt, candidate: str, measured: bool) -> Offer:
    """What a hop from the candidate promises. Unless `measured`, its distance costs no message."""
    site, found = attempt.site, await attempt.site.adapter.offer(attempt, candidate)
    if not measured:
        return found._replace(evidence=await distances.SUMMARIES.gather(attempt, candidate))
    if candidate not in attempt.evidence:
        attempt.evidence[candidate] = await site.rule.distance.gather(attempt, candidate)
    return found._replace(evidence=attempt.evidence[candidate])


async def rank(attempt: Attempt, offers: list[Offer]) -> list[Offer]:
    """The offers, best first. The attempt keeps them, and their scores for the record."""
    site, peers = attempt.site, attempt.peers
    # A candidate is wrong on the classes that it has never seen. The other candidates' predictions
    # show how common those are.
    found = np.max([offer.predicted_prior for offer in offers], axis=0)
    for index, offer in enumerate(offers):
        unseen = found[assessment.prior_of(peers, offer.candidate) == 0].sum()
        offers[index] = offer._replace(expected=offer.expected * max(0.0, 1 - unseen))
    attempt.offers = {offer.candidate: offer for offer in offers}

    posts = [peers.current(offer.candidate) for offer in offers]
    known = [
        (post.error, post.lipschitz, 0, offer.expected, peers.arrival(offer.candidate))
        for post, offer in zip(posts, offers, strict=True)
    ]
    candidates = ocs.Candidates(*np.array(known, np.float32).T)
    gaps, scores = ocs.score_all(site.rule.score, candidates, [offer.evidence for offer in offers])
    assessment.require_finite_score(site, float(gaps.sum()))
    require_scores(site.settings, scores, len(offers))
    if len(offers) > 1 or attempt.is_compared:
        attempt.scores = [
            await _scored(attempt, *row) for row in zip(offers, gaps, scores, strict=True)
        ]
    return [offers[index] for index in np.argsort(scores, kind="stable")]


def require_scores(settings: Settings, scores: np.ndarray, count: int) -> None:
    if scores.shape != (count,) or not np.isfinite(scores).all():
        raise UserError(
            f"selection.method={settings.selection.method} must give a finite score for each of "
            f"{count} candidates, and gave {scores.tolist()}."
        )


async def _scored(attempt: Attempt, offer: Offer, distance: float, score: float) -> CandidateScore:
    site, post = attempt.site, attempt.peers.current(offer.candidate)
    checked, model = site.data.scoring.first(CHECKED_SAMPLES), await attempt.fetch(offer.candidate)
    return CandidateScore(
        offer.candidate,
        error=float(post.error),
        lipschitz=float(post.lipschitz),
        distance=float(distance),
        score=float(score),
        expected_accuracy=float(100 * offer.expected)
        if site.outcome.figure == "accuracy"
        else None,
        accuracy=inference.accuracy(site.network, model, checked),
    )
