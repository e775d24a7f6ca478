"""The hop of tables and embeddings. It needs only the collaborator's model and profile."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from fruda_jax.algorithms.alignment import denoising, vote
from fruda_jax.algorithms.alignment.profile import Profile, profile_of
from fruda_jax.algorithms.estimation import estimates, indicators, roc
from fruda_jax.algorithms.estimation.indicators import Indicators
from fruda_jax.algorithms.padding import Padded
from fruda_jax.algorithms.training import calibration, lbfgs
from fruda_jax.config.schema import AFFINE_MOVES
from fruda_jax.data.comparison.inputs import score_places
from fruda_jax.models.network import Model, Tree
from fruda_jax.network.transport import HopFailed
from fruda_jax.protocol import assessment, inference
from fruda_jax.protocol.assessment import AssessedModel
from fruda_jax.protocol.attempt import Attempt, Offer
from fruda_jax.protocol.peers import Peers
from fruda_jax.protocol.site import Site
from fruda_jax.runs.checkpoints import Extras
from fruda_jax.runs.diagnostics import ColumnShift, MoveShare
from fruda_jax.runs.records import Post

# The hop holds its features in memory: 64 MB of them, at most.
MOST_SAMPLES, MOST_VALUES = 8192, 2**24
MOST_COLUMNS = 8  # of those that moved, for the report
CHAIN_PENALTY = 0.03  # see `handicap`
BLEND = 0.05  # a labelled site from which this much less accuracy is expected has 1/e of the weight
Moves = tuple[str, ...]  # by name


class Proposal(NamedTuple):
    """What the moves make of the site, from one candidate's model."""

    model: Model
    target: Padded
    voted: vote.Vote
    seen: Indicators
    start: vote.Start


async def propose(
    attempt: Attempt, collaborator: str, moves: Moves, model: Model | None = None
) -> Proposal:
    site, origin = attempt.site, attempt.peers.origin(collaborator)
    model, source = model or await attempt.fetch(collaborator), await attempt.profile(collaborator)
    features = seen_by(site, model)[0]
    target, count = Padded.of(features), len(features)
    if (noise := attempt.peers.current(collaborator).noise) and not score_places(site.task):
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
    seen = assessment.capped(_indicators(voted, count, origin), attempt.peers, collaborator)
    return Proposal(model, target, voted, seen, start)


def _indicators(voted: vote.Vote, count: int, origin: Post) -> Indicators:
    accuracy, prior = origin.believed_accuracy, np.array(origin.class_prior)
    labels = np.asarray(voted.labels[:count])
    votes = np.tensordot(voted.weights, voted.votes[:, :count], 1)
    shift, (own, on_gaussian) = float(voted.shift), voted.uncertainties.tolist()
    return replace(
        indicators.of_vote(labels, votes, prior, accuracy),
        majority_reliance=indicators.majority_reliance(
            accuracy, origin.chance_corrected, prior, shift
        ),
        lost_separation=indicators.lost_separation(own, on_gaussian, 1 - accuracy, labels),
        implied_auc=roc.mean_auc(votes, votes) or 0.5,
    )


async def offer(attempt: Attempt, collaborator: str, moves: Moves) -> Offer:
    site, peers, proposal = attempt.site, attempt.peers, await propose(attempt, collaborator, moves)
    found = assessment.with_faults(proposal.seen, site, assessment.prior_of(peers, collaborator))
    expected = estimates.expected(found).accuracy * handicap(peers, collaborator)
    predictions = np.asarray(proposal.voted.labels)[: int(proposal.seen.samples)]
    return Offer(collaborator, expected, indicators.predicted_prior(predictions), proposal)


def with_known_prior(start: vote.Start, target: Padded, prior: np.ndarray) -> Tree:
    """The hop's classifier again, had the site's class prior been known."""
    voted = vote.take(start, target, np.float32(prior))
    classifier = jax.device_get(vote.distil(voted, target))
    logits, sure = _logits(classifier, target), 1 - vote.uncertainty_of(voted, target)
    return calibration.to_confidence(logits, sure, prior).of_classifier(classifier)


def _logits(classifier: Tree, target: Padded) -> np.ndarray:
    logits = lbfgs.predict(classifier, target, log=True)
    return np.asarray(logits, np.float64)[np.asarray(target.real) > 0]


def handicap(peers: Peers, collaborator: str) -> float:
    """Of a candidate's offer. A chain must earn its place, as guessed labels flatter its fit."""
    post, origin = peers.current(collaborator), peers.origin(collaborator)
    kept = min(1.0, post.believed_accuracy / max(origin.believed_accuracy, 1e-9))
    return 1.0 if collaborator == origin.domain else kept * (1 - CHAIN_PENALTY)


async def hop(
    attempt: Attempt, collaborator: str, moves: Moves, trained: AssessedModel | None
) -> AssessedModel:
    """After DILS, the moves start from its result."""
    site, offer = attempt.site, attempt.offers.get(collaborator)
    proposal = offer.proposal if offer else None
    if trained or not proposal:
        proposal = await propose(attempt, collaborator, moves, trained.model if trained else None)
    if score_places(site.task):
        return await _of_users_model(attempt, collaborator, proposal)
    model, target, voted, seen, start = proposal
    if trained:
        of_dils = Indicators(**trained.record.indicators)
        seen = replace(
            seen, relabelled_share=of_dils.relabelled_share, memorisation=of_dils.memorisation
        )
    else:
        voted = voted._replace(labels=_blended(attempt, collaborator, voted.labels))
    classifier = jax.device_get(vote.distil(voted, target))
    logits = _logits(classifier, target)
    sure = vote.confidence(voted, target, estimates.expected(seen).accuracy, start.overlap)
    calibrated, predictions = calibration.to_confidence(logits, sure), np.exp(logits)
    model = model._replace(classifier=calibrated.of_classifier(classifier))
    record = replace(
        assessment.judge(site, attempt.peers, collaborator, predictions, seen),
        curves=trained.record.curves if trained else {},
        moves=_contributions(moves, start, voted, predictions),
        shifted_columns=await shifted_columns(attempt),
    )
    return AssessedModel(model, record, extras=Extras(start=start, sharp=classifier))


async def _of_users_model(attempt: Attempt, collaborator: str, proposal: Proposal) -> AssessedModel:
    """It stays as it is. The moves only say how often it should be right here."""
    (model, target, voted, seen, _), origin = proposal, attempt.peers.origin(collaborator)
    predictions = np.exp(_logits(model.classifier, target))
    support = voted.labels[np.arange(len(predictions)), predictions.argmax(axis=1)].mean()
    underconfidence = max(0.0, origin.believed_accuracy - (1 - origin.uncertainty))
    seen = seen.at_most(float(support) + underconfidence)
    if origin.validated_auc:  # its probabilities may never have been calibrated
        seen = replace(seen, implied_auc=min(seen.implied_auc or 0.5, origin.validated_auc))
    record = assessment.judge(attempt.site, attempt.peers, collaborator, predictions, seen)
    return AssessedModel(model, replace(record, shifted_columns=await shifted_columns(attempt)))


def own_profile(site: Site, model: Model) -> Profile | None:
    """For later sites, with the site's own predictions for labels."""
    if not site.keeps_profile:
        return None
    features, predictions = seen_by(site, model)
    return profile_of(features, predictions.argmax(axis=1), len(site.task.classes))


def seen_by(site: Site, model: Model) -> list[np.ndarray]:
    """The features and predictions of the samples that a hop learns from."""
    most = min(MOST_SAMPLES, max(MOST_VALUES // len(model.classifier["kernel"]), 2048))
    return inference.infer(site.network, model, site.data.inputs.subset(site.rng("moves"), most))


def _blended(attempt: Attempt, collaborator: str, labels: Any) -> Any:
    """Every labelled site is weighted by the accuracy that is expected from it."""
    names = attempt.site.settings.labelled_names
    offers = [offer for name, offer in attempt.offers.items() if name in names and offer.proposal]
    if collaborator not in names or len(offers) < 2:
        return labels
    odds = np.exp(np.array([offer.expected - 1 for offer in offers], np.float32) / BLEND)
    return np.tensordot(odds / odds.sum(), [offer.proposal.voted.labels for offer in offers], 1)


def _contributions(
    moves: Moves, start: vote.Start, voted: vote.Vote, predictions: np.ndarray
) -> list[MoveShare]:
    final, votes = predictions.argmax(axis=1), voted.votes[:, : len(predictions)]
    rows: list[tuple[str, Any, np.ndarray]] = [
        row for row in zip(start.names, voted.weights.tolist(), votes, strict=True) if row[1]
    ]
    if "clusters" in moves:  # what they changed is where the vote alone differs
        rows.append(("vote", None, np.tensordot(voted.weights, votes, 1)))
    return [
        MoveShare(name, weight, float(np.mean(own.argmax(axis=1) == final)))
        for name, weight, own in rows
    ]


async def shifted_columns(attempt: Attempt) -> list[ColumnShift]:
    """Those that differ most from the source's."""
    site, offer = attempt.site, attempt.offers.get(attempt.peers.source)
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
