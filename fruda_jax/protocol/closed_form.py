"""The hop of tables and embeddings. It needs only the collaborator's model and profile."""

from typing import Any, NamedTuple

import jax
import numpy as np

from fruda_jax.algorithms import (
    calibration,
    combining,
    denoising,
    estimating,
    fitting,
    ranking,
    signals,
)
from fruda_jax.algorithms.estimating import Signals
from fruda_jax.algorithms.pool import Pool
from fruda_jax.algorithms.profile import Profile, profile_of
from fruda_jax.config.schema import AFFINE_MOVES
from fruda_jax.data.comparison.inputs import score_places
from fruda_jax.models.network import Model, Tree
from fruda_jax.network.transport import HopFailed
from fruda_jax.protocol import assessment, inference
from fruda_jax.protocol.assessment import Verdict
from fruda_jax.protocol.attempt import Attempt, Offer
from fruda_jax.protocol.board import Board
from fruda_jax.protocol.site import Site

MOST_SAMPLES, MOST_VALUES = 8192, 2**24
MOST_COLUMNS = 8  # of those that moved, for the report
RELAY = 0.03  # see `handicap`
BLEND = 0.05  # a labelled site from which this much less accuracy is expected has 1/e of the say


class Proposal(NamedTuple):
    """What the moves make of the site, from one candidate's model."""

    model: Model
    pool: Pool
    outcome: combining.Outcome
    signals: Signals
    start: dict[str, Any]  # see `Kept`


async def propose(attempt: Attempt, giver: str, model: Model | None = None) -> Proposal:
    site, origin = attempt.site, attempt.board.origin(giver)
    model, home = model or await attempt.fetch(giver), await attempt.profile(giver)
    features, mix = seen(site, model)[0], np.array(origin.class_mix)
    pool, count, wanted = Pool.of(features), len(features), site.methods.closed_form
    if (noise := attempt.board.current(giver).noise) and not score_places(site.task):
        classifier, home = denoising.denoised(model.classifier, home, pool, noise)
        model = model._replace(classifier=classifier)
    voters = set(wanted) & set(AFFINE_MOVES) or {"unchanged"}
    used = np.array([name in voters for name in AFFINE_MOVES], np.float32)
    overlap = combining.overlap(origin.believed_accuracy, mix)
    at_home = origin.skill, overlap, combining.evidence(overlap, count) * ("clusters" in wanted)
    outcome = jax.device_get(
        combining.vote(AFFINE_MOVES, used, model.classifier, home, pool, *at_home)
    )
    if not all(np.isfinite(part).all() for part in jax.tree.leaves(outcome)):
        raise HopFailed(f"the model and profile of '{giver}' give no finite predictions here.")

    mean_vote = np.tensordot(outcome.weights, outcome.votes[:, :count], 1)
    accuracy = origin.believed_accuracy
    found = signals.of_vote(outcome.labels[:count], mean_vote, mix, accuracy)
    found["lean"] = signals.lean(accuracy, origin.skill, mix, float(outcome.shift))
    own, on_blob = outcome.doubts.tolist()
    found["blur"] = signals.blur(own, on_blob, 1 - accuracy, outcome.labels[:count])
    found["implied_auc"] = ranking.mean_auc(mean_vote, mean_vote) or 0.5
    start = {"classifier": model.classifier, "profile": home._asdict(), "used": used}
    start["at_home"] = np.array(at_home, float)
    return Proposal(model, pool, outcome, assessment.capped(found, attempt.board, giver), start)


async def offer(attempt: Attempt, giver: str) -> Offer:
    site, board, proposal = attempt.site, attempt.board, await propose(attempt, giver)
    found = assessment.with_faults(proposal.signals, site, assessment.mix_of(board, giver))
    expected = estimating.expected(found).accuracy * handicap(board, giver)
    predictions = np.asarray(proposal.outcome.labels)[: int(proposal.signals["samples"])]
    return Offer(giver, expected, 0.0, signals.shares(predictions), proposal)


def in_known_mix(start: dict[str, Any], pool: Pool, mix: np.ndarray) -> Tree:
    """The hop's classifier again, had the site's class mix been known."""
    home, at_home = Profile(**start["profile"]), start["at_home"].tolist()
    outcome = combining.vote(
        AFFINE_MOVES, start["used"], start["classifier"], home, pool, *at_home, np.float32(mix)
    )
    outcome, classifier = jax.device_get((outcome, combining.distil(outcome, pool)))
    votes = np.tensordot(outcome.weights, outcome.votes, 1)[np.asarray(pool.real) > 0]
    sure = 1 - estimating.uncertainty(votes)
    return calibration.to_confidence(_logits(classifier, pool), sure, mix).of_classifier(classifier)


def _logits(classifier: Tree, pool: Pool) -> np.ndarray:
    return np.asarray(fitting.predict(classifier, pool, log=True), np.float64)[
        np.asarray(pool.real) > 0
    ]


def handicap(board: Board, giver: str) -> float:
    """Of a candidate's offer. A chain must earn its place, as guessed labels flatter its fit."""
    post, origin = board.current(giver), board.origin(giver)
    kept = min(1.0, post.believed_accuracy / max(origin.believed_accuracy, 1e-9))
    return 1.0 if giver == origin.domain else kept * (1 - RELAY)


async def hop(attempt: Attempt, giver: str, trained: Verdict | None) -> Verdict:
    """After DILS, the moves start from its result."""
    site, offer = attempt.site, attempt.offers.get(giver)
    proposal = offer.proposal if offer else None
    if trained or not proposal:
        proposal = await propose(attempt, giver, trained.model if trained else None)
    model, pool, outcome, seen, start = proposal
    if trained:
        seen = seen | {name: trained.findings["signals"][name] for name in ("strangers", "rote")}
    else:
        outcome = outcome._replace(labels=_blended(attempt, giver, outcome.labels))
    if score_places(site.task):
        return await _of_users_model(attempt, giver, proposal)
    classifier = jax.device_get(combining.distil(outcome, pool))
    logits = _logits(classifier, pool)
    sure = combining.confidence(
        outcome, pool, estimating.expected(seen).accuracy, start["at_home"][1]
    )
    calibrated, predictions = calibration.to_confidence(logits, sure), np.exp(logits)
    model = model._replace(classifier=calibrated.of_classifier(classifier))
    findings = assessment.judge(site, attempt.board, giver, predictions, seen)
    findings["curves"] = trained.findings["curves"] if trained else {}
    findings["moves"] = _contributions(site, outcome, predictions)
    findings["shifted_columns"] = await shifted_columns(attempt)
    return Verdict(model, findings, kept={"start": start, "sharp": classifier})


async def _of_users_model(attempt: Attempt, giver: str, proposal: Proposal) -> Verdict:
    """It stays as it is. The moves only say how often it should be right here."""
    model, pool, outcome, seen, _ = proposal
    predictions, origin = np.exp(_logits(model.classifier, pool)), attempt.board.origin(giver)
    support = outcome.labels[np.arange(len(predictions)), predictions.argmax(axis=1)].mean()
    modesty = max(0.0, origin.believed_accuracy - (1 - origin.uncertainty))
    seen = seen | {"start": min(seen["start"], float(support) + modesty)}
    if origin.validated_auc:  # its probabilities may never have been calibrated
        seen["implied_auc"] = min(seen["implied_auc"], origin.validated_auc)
    findings = assessment.judge(attempt.site, attempt.board, giver, predictions, seen)
    return Verdict(model, findings | {"shifted_columns": await shifted_columns(attempt)})


def own_profile(site: Site, model: Model) -> Profile | None:
    """For later sites, with the site's own predictions for labels."""
    if not site.keeps_profile:
        return None
    features, predictions = seen(site, model)
    return profile_of(features, predictions.argmax(axis=1), len(site.task.classes))


def seen(site: Site, model: Model) -> list[np.ndarray]:
    """The features and predictions of the samples that a hop learns from."""
    most = min(MOST_SAMPLES, max(MOST_VALUES // len(model.classifier["kernel"]), 2048))
    return inference.infer(site.network, model, site.data.inputs.subset(site.rng("moves"), most))


def _blended(attempt: Attempt, giver: str, labels: Any) -> Any:
    """Every labelled site has a say, by the accuracy that is expected from it."""
    names = attempt.site.settings.labelled_names
    offers = [offer for name, offer in attempt.offers.items() if name in names and offer.proposal]
    if giver not in names or len(offers) < 2:
        return labels
    odds = np.exp(np.array([offer.expected - 1 for offer in offers], np.float32) / BLEND)
    return np.tensordot(odds / odds.sum(), [offer.proposal.outcome.labels for offer in offers], 1)


def _contributions(site: Site, outcome: combining.Outcome, predictions: np.ndarray) -> list[dict]:
    """Each move's say, and the share of the samples that it alone labels as the result does."""
    final, votes = predictions.argmax(axis=1), outcome.votes[:, : len(predictions)]
    rows: list[tuple[str, Any, np.ndarray]] = [
        row for row in zip(AFFINE_MOVES, outcome.weights.tolist(), votes, strict=True) if row[1]
    ]
    if "clusters" in site.methods.moves:  # what they changed is where the vote alone differs
        rows.append(("vote", None, np.tensordot(outcome.weights, votes, 1)))
    return [
        {"name": name, "weight": weight, "agreement": float(np.mean(vote.argmax(axis=1) == final))}
        for name, weight, vote in rows
    ]


async def shifted_columns(attempt: Attempt) -> list[dict[str, Any]]:
    """Against the source, in units of each column's spread there."""
    site, source = attempt.site, attempt.board.source
    offer = attempt.offers.get(source)
    if site.task.frontend != "table" or site.methods.neural or not (offer and offer.proposal):
        return []
    home, pool = await attempt.profile(source), jax.device_get(offer.proposal.pool)
    mean, variance = home.moments(home.mix)
    features, spread = pool.features[pool.real > 0], np.sqrt(variance + 1e-2)
    shifts = (features.mean(axis=0) - mean) / spread
    ratios = np.sqrt(features.var(axis=0) + 1e-2) / spread
    names = site.task.preprocessing.get("columns") or range(1, len(mean) + 1)
    return [
        {
            "column": str(names[i]),
            "shift": round(float(shifts[i]), 2),
            "spread": round(float(ratios[i]), 2),
        }
        for i in np.argsort(-np.hypot(shifts, ratios - 1), kind="stable")[:MOST_COLUMNS]
    ]
