"""The hop of tables and embeddings. It needs only the collaborator's model and profile."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from fruda_jax.algorithms.alignment import denoising, outliers, vote
from fruda_jax.algorithms.alignment.profile import Profile, profile_of
from fruda_jax.algorithms.estimation import estimates, indicators, rates, roc, trust_scores
from fruda_jax.algorithms.estimation.indicators import Indicators
from fruda_jax.algorithms.padding import Padded
from fruda_jax.algorithms.training import calibration, lbfgs
from fruda_jax.config.schema import AFFINE_MOVES
from fruda_jax.data.comparison.inputs import score_places
from fruda_jax.models.network import Model, Tree, classify
from fruda_jax.network.transport import HopFailed
from fruda_jax.protocol import assessment, inference
from fruda_jax.protocol.assessment import AssessedModel
from fruda_jax.protocol.attempt import Attempt, Offer
from fruda_jax.protocol.peers import Peers
from fruda_jax.protocol.site import Site
from fruda_jax.runs.checkpoints import Extras
from fruda_jax.runs.diagnostics import AssumedRate, ColumnShift, MoveShare
from fruda_jax.runs.records import Post, Record

# The hop holds its features in memory: 64 MB of them, at most.
MOST_SAMPLES, MOST_VALUES = 8192, 2**24
MOST_COLUMNS = 8  # the most shifted columns that the report lists
CHAIN_PENALTY, BY_OVERLAP, BY_MAJORITY = 0.03, 0.25, 0.37  # see `handicap`
Moves = tuple[str, ...]  # by name


class Proposal(NamedTuple):
    """The result of the moves' vote on the site's samples, from one candidate's model."""

    model: Model
    target: Padded
    voted: vote.Vote
    seen: Indicators
    start: vote.Start
    at_rates: list[rates.AtRate]  # empty where the estimate assumes no rate


async def propose(
    attempt: Attempt, collaborator: str, moves: Moves, model: Model | None = None
) -> Proposal:
    site, origin = attempt.site, attempt.peers.origin(collaborator)
    model, source = model or await attempt.fetch(collaborator), await attempt.profile(collaborator)
    as_read = seen_by(site, model)[0]
    features = outliers.without_outliers(source, as_read)
    target, count = Padded.of(features), len(features)
    if (noise := attempt.peers.current(collaborator).noise) and score_places(site.task):
        moves = ("unchanged",)  # noise drowns the profile of scores, which are not standardised
    elif noise:
        classifier, source = denoising.denoised(model.classifier, source, target, noise)
        model = model._replace(classifier=classifier)
    voters = tuple(name for name in moves if name in AFFINE_MOVES) or ("unchanged",)
    overlap = vote.overlap(origin.believed_accuracy, np.array(origin.class_prior))
    evidence = vote.evidence(overlap, count) * ("clusters" in moves)
    at_source = np.array([origin.chance_corrected, overlap, evidence], float)
    start = vote.Start(model.classifier, source, voters, at_source)
    voted = vote.take(start, target)
    if not all(np.isfinite(part).all() for part in jax.tree.leaves(voted)):
        raise HopFailed(
            f"the model and profile of '{collaborator}' give no finite predictions here."
        )
    seen, at_rates = _indicators(voted, count, origin, overlap)
    if features is not as_read:
        odd, usual = (classify(voted.start, x, np).argmax(axis=1) for x in (as_read, features))
        seen = replace(seen, unfamiliar=float(np.mean(odd != usual)))
    if collaborator != origin.domain:
        seen = assessment.capped(seen, attempt.peers, collaborator)
    return Proposal(model, target, voted, seen, start, at_rates)


def _indicators(
    voted: vote.Vote, count: int, origin: Post, overlap: float
) -> tuple[Indicators, list[rates.AtRate]]:
    accuracy, prior = origin.believed_accuracy, np.array(origin.class_prior)
    labels = np.asarray(voted.labels[:count])
    votes = voted.weighted(count)
    shift, (own, on_gaussian) = float(voted.shift), voted.uncertainties.tolist()
    seen = replace(
        indicators.of_vote(labels, votes, prior, accuracy, own / (on_gaussian + 1e-6)),
        lost_separation=indicators.lost_separation(own, on_gaussian, 1 - accuracy, labels),
        implied_auc=roc.mean_auc(votes, votes) or 0.5,
        overlap=overlap,
        doubt=origin.doubt,
    )
    if not estimates.share_of_confidence(seen):
        return seen, []
    assumed = rates.assumed_prior(votes.mean(axis=0), prior, overlap, shift)
    found = rates.confidences(
        votes, labels.argmax(axis=1), assumed, trust_scores.event_class(prior)
    )
    confidence = found[0].confidence
    swing = max(abs(other.confidence - confidence) for other in found) * rates.dissimilarity(shift)
    if (
        origin.doubt
    ):  # noise makes a model overconfident, so its posted accuracy caps its confidence
        confidence = min(confidence, 1 - overlap * (1 - float(assumed.max())))
    return replace(seen, confidence=confidence, rate_swing=swing), found


async def offer(attempt: Attempt, collaborator: str, moves: Moves) -> Offer:
    site, peers, proposal = attempt.site, attempt.peers, await propose(attempt, collaborator, moves)
    found = assessment.with_faults(proposal.seen, site, assessment.prior_of(peers, collaborator))
    # The site's classes are the same for every candidate, so no guess at its event rate may rank
    # the candidates. A candidate that finds another class prior than the others is in doubt,
    # however clear its clusters.
    alike = replace(found, overlap=0.0, vote_disagreement=found.lost_support * found.prior_gap)
    expected = estimates.expected(alike).accuracy
    expected *= handicap(peers, collaborator, estimates.share_of_confidence(found))
    predictions = np.asarray(proposal.voted.labels)[: int(proposal.seen.samples)]
    return Offer(collaborator, expected, indicators.predicted_prior(predictions), proposal)


def with_known_prior(start: vote.Start, target: Padded, prior: np.ndarray) -> Tree:
    """The classifier that the hop would have given, had the site's class prior been known."""
    voted = vote.take(start, target, np.float32(prior))
    classifier = jax.device_get(vote.distil(voted, target))
    logits, sure = _logits(classifier, target), 1 - vote.uncertainty_of(voted, target)
    return calibration.to_confidence(logits, sure, prior).of_classifier(classifier)


def _logits(classifier: Tree, target: Padded) -> np.ndarray:
    logits = lbfgs.predict(classifier, target, log=True)
    return np.asarray(logits, np.float64)[np.asarray(target.real) > 0]


def handicap(peers: Peers, collaborator: str, overlapping: float) -> float:
    """The factor by which the expected accuracy of a candidate's offer is discounted.

    The offer gets no credit here for accuracy that is due to a majority class at its origin. An
    adapted candidate is discounted further: its profile rests on pseudo-labels, so its fit looks
    too good, and the more so the more its classes overlap.
    """
    post, origin = peers.current(collaborator), peers.origin(collaborator)
    prior, accuracy = np.array(origin.class_prior), origin.believed_accuracy
    classes = max(2, int((prior > prior.max() / 100).sum()))  # stray labels are no class
    balanced = (1 + origin.chance_corrected * (classes - 1)) / classes
    own = 1 - BY_MAJORITY * overlapping * max(0.0, accuracy - balanced)
    if collaborator == origin.domain:
        return own
    kept = min(1.0, post.believed_accuracy / max(accuracy, 1e-9))
    return own * kept * (1 - CHAIN_PENALTY - BY_OVERLAP * overlapping)


async def hop(
    attempt: Attempt, collaborator: str, moves: Moves, trained: AssessedModel | None
) -> AssessedModel:
    """Adapts the collaborator's model by the moves' vote, and calibrates the result.

    After DILS, the moves start from its result, `trained`.
    """
    site, offer = attempt.site, attempt.offers.get(collaborator)
    proposal = offer.proposal if offer else None
    if trained or not proposal:
        proposal = await propose(attempt, collaborator, moves, trained.model if trained else None)
    if score_places(site.task):
        return await _of_users_model(attempt, collaborator, proposal)
    model, target, voted, seen, start, at_rates = proposal
    if trained:
        of_dils = Indicators.from_stored(trained.record.indicators)
        seen = replace(
            seen, relabelled_share=of_dils.relabelled_share, memorisation=of_dils.memorisation
        )
    classifier = jax.device_get(vote.distil(voted, target))
    logits = _logits(classifier, target)
    sure = vote.confidence(voted, target, estimates.expected(seen).accuracy, start.overlap)
    calibrated, predictions = calibration.to_confidence(logits, sure), np.exp(logits)
    model = model._replace(classifier=calibrated.of_classifier(classifier))
    record = assessment.judge(site, attempt.peers, collaborator, predictions, seen)
    record = replace(
        record,
        assumed_rates=_assumed_rates(site, record, at_rates),
        curves=trained.record.curves if trained else {},
        moves=_contributions(moves, start, voted, predictions),
        shifted_columns=await shifted_columns(attempt),
    )
    features = np.asarray(target.features)[: len(predictions)]  # without their outliers
    profile = profile_of(features, predictions.argmax(axis=1), len(site.task.classes))
    return AssessedModel(model, record, profile, Extras(start=start, sharp=classifier))


def _assumed_rates(site: Site, record: Record, at_rates: list[rates.AtRate]) -> list[AssumedRate]:
    seen, found = Indicators.from_stored(record.indicators), []
    name = site.task.classes[trust_scores.event_class(np.array(record.origin_prior))]
    for rate, confidence in at_rates:
        shifted = seen.confidence + confidence - at_rates[0].confidence  # it may have been capped
        accuracy = estimates.expected(replace(seen, confidence=max(0.0, shifted))).accuracy
        found.append(AssumedRate(name, round(100 * rate, 2), round(100 * accuracy, 2)))
    return found


async def _of_users_model(attempt: Attempt, collaborator: str, proposal: Proposal) -> AssessedModel:
    """Assesses the user's own model, which stays unchanged.

    The moves only estimate its accuracy at this site.
    """
    (model, target, voted, seen, *_), origin = proposal, attempt.peers.origin(collaborator)
    predictions = np.exp(_logits(model.classifier, target))
    support = voted.labels[np.arange(len(predictions)), predictions.argmax(axis=1)].mean()
    underconfidence = max(0.0, origin.believed_accuracy - (1 - origin.uncertainty))
    # Its probabilities may never have been calibrated, so only the source's accuracy is a guide.
    seen = replace(seen.at_most(float(support) + underconfidence), overlap=0.0)
    if origin.believed_auc:
        seen = replace(seen, implied_auc=min(seen.implied_auc or 0.5, origin.believed_auc))
    record = assessment.judge(attempt.site, attempt.peers, collaborator, predictions, seen)
    return AssessedModel(model, replace(record, shifted_columns=await shifted_columns(attempt)))


def own_profile(site: Site, model: Model) -> Profile | None:
    """The site's profile for later sites, with the model's predictions as pseudo-labels.

    It is None if no site will ask for it.
    """
    if not site.keeps_profile:
        return None
    features, predictions = seen_by(site, model)
    return profile_of(features, predictions.argmax(axis=1), len(site.task.classes))


def seen_by(site: Site, model: Model) -> list[np.ndarray]:
    """The features and predictions of the samples that a hop learns from."""
    most = min(MOST_SAMPLES, max(MOST_VALUES // len(model.classifier["kernel"]), 2048))
    return inference.infer(site.network, model, site.data.inputs.subset(site.rng("moves"), most))


def _contributions(
    moves: Moves, start: vote.Start, voted: vote.Vote, predictions: np.ndarray
) -> list[MoveShare]:
    final, votes = predictions.argmax(axis=1), voted.votes[:, : len(predictions)]
    rows: list[tuple[str, Any, np.ndarray]] = [
        row for row in zip(start.names, voted.weights.tolist(), votes, strict=True) if row[1]
    ]
    if "clusters" in moves:  # the vote alone shows what the clusters changed
        rows.append(("vote", None, voted.weighted(len(predictions))))
    return [
        MoveShare(name, weight, float(np.mean(own.argmax(axis=1) == final)))
        for name, weight, own in rows
    ]


async def shifted_columns(attempt: Attempt) -> list[ColumnShift]:
    """The columns that differ most from the source's, or from the pool's if there is one."""
    site, offer = attempt.site, attempt.offers.get(attempt.pool or attempt.peers.source)
    has_columns = site.task.frontend == "table" and site.network.has_closed_form
    if not (has_columns and offer and offer.proposal):
        return []
    source, target = await attempt.profile(offer.candidate), jax.device_get(offer.proposal.target)
    features = target.features[target.real > 0]
    shifts, ratios = source.column_shifts(features.mean(axis=0), features.var(axis=0))
    names = site.task.preprocessing.get("columns") or range(1, len(shifts) + 1)
    return [
        ColumnShift(str(names[at]), round(float(shifts[at]), 2), round(float(ratios[at]), 2))
        for at in np.argsort(-np.hypot(shifts, ratios - 1), kind="stable")[:MOST_COLUMNS]
    ]
