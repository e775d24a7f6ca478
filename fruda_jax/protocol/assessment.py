"""What a site makes of a model, on its own node: what to expect of it, and its record."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from fruda_jax.algorithms import distances, estimating, lipschitz, ranking, signals
from fruda_jax.algorithms.estimating import Estimate, Signals
from fruda_jax.algorithms.profile import Profile
from fruda_jax.data.domain import FEWEST_SAMPLES
from fruda_jax.data.findings import blindness
from fruda_jax.models.network import Model
from fruda_jax.protocol import inference, lessons, scoring
from fruda_jax.protocol.board import Board
from fruda_jax.protocol.curves import Curves
from fruda_jax.protocol.site import Site, handed_on
from fruda_jax.runs.checkpoints import Kept
from fruda_jax.runs.records import Record


class Verdict(NamedTuple):
    model: Model
    findings: dict[str, Any]  # fields of the attempt's Record
    profile: Profile | None = None
    kept: Kept | None = None


def estimated(site: Site, estimate: Estimate, trust: float) -> dict[str, Any]:
    return {
        "expected_accuracy": round(100 * estimate.accuracy, 2),
        "expected_range": [round(100 * estimate.low, 2), round(100 * estimate.high, 2)],
    } | trusting(site, trust)


def trusting(site: Site, trust: float) -> dict[str, Any]:
    is_trusted = trust >= site.settings.trust.threshold and not site.data.has_open_question
    return {"trust": trust, "trusted": is_trusted}


def judge(site: Site, board: Board, giver: str, predictions: np.ndarray, seen: Signals) -> dict:
    """The findings on a model that stems from the `giver`'s, and makes these predictions."""
    post, origin = board.current(giver), board.origin(giver)
    mix, predicted = np.array(origin.class_mix), signals.shares(predictions)
    # Labels are the better guide to the source's standing, where another site has them too.
    at_home = min(origin.believed_accuracy, board.current(board.source).believed_accuracy)
    seen = with_faults(seen, site, mix)
    estimate, uncertainty = estimating.expected(seen), estimating.uncertainty(predictions)
    most_trust = origin.trust * (not site.data.has_open_question)
    ranked = origin.validated_auc or 0.0, int(mix.argmax())
    standard = estimating.Standard(at_home, most_trust, float(mix.max()), *ranked)
    implied = seen.get("implied_auc") or ranking.mean_auc(predictions, predictions) or 0.5
    auc = estimating.expected_auc(implied, origin.validated_auc, seen, len(mix))
    trust = estimating.trust(estimate.accuracy, predicted, standard, auc)
    return estimated(site, estimate, trust) | {
        "expected_auc": round(100 * auc, 2),
        "origin_mix": origin.class_mix,
        # For OCS: a hop adds the L1 distance from its predictions to the labels that they suggest.
        "error": post.error + 2 * uncertainty,
        "uncertainty": uncertainty,
        "origin": origin.domain,
        "signals": seen,
        "standard": list(standard),
        "predicted_mix": predicted.round(4).tolist(),
    }


def with_faults(seen: Signals, site: Site, mix: np.ndarray) -> Signals:
    """With what the comparison of the site's columns has found."""
    data, (rows, weight) = site.data, blindness(site.data.findings)
    seen = seen | ({"unfamiliar": data.unfamiliar} if data.unfamiliar else {})
    blind = {"blind_rows": rows, "blind_weight": weight, "commonest": float(mix.max())}
    return seen | blind | {"is_open": float(data.has_open_question)} if rows else seen


def capped(seen: Signals, board: Board, giver: str) -> Signals:
    """A model is no better than the one that it learnt from, however sure it has grown."""
    return seen | {"start": min(seen["start"], board.current(giver).believed_accuracy)}


def mix_of(board: Board, giver: str) -> np.ndarray:
    return np.array(board.origin(giver).class_mix)


def unadapted(site: Site, board: Board) -> Verdict:
    model, source = site.model(0), site.source
    predictions = inference.probabilities(site.network, model, site.probe())
    seen = capped(signals.at_first_sight(predictions, mix_of(board, source)), board, source)
    return Verdict(model, judge(site, board, source, predictions, seen) | {"kept_unadapted": True})


def after_training(
    site: Site, board: Board, giver: str, start: Model, model: Model, curves: Curves
) -> Verdict:
    probe, mix = site.probe(), mix_of(board, giver)
    features, predictions = inference.infer(site.network, model, probe)
    curves.require_finite("a prediction", float(predictions.sum()))
    before = inference.probabilities(site.network, start, probe)
    rival, cut = lessons.rival_naming(features, predictions, mix)
    seen = capped(signals.of_training(before, predictions, rival, cut, mix), board, giver)
    findings = judge(site, board, giver, predictions, seen)
    kept = float(np.mean(before.argmax(axis=1) == predictions.argmax(axis=1)))
    moves = [
        {"name": "unchanged", "weight": 0.0, "agreement": kept},
        {"name": "dils", "weight": 1.0, "agreement": 1.0},
    ]
    return Verdict(model, findings | {"curves": dict(curves.values), "moves": moves})


def or_unadapted(site: Site, board: Board, verdict: Verdict, collaborators: list[str]) -> Verdict:
    """The model of which more is expected. Where no change had a vote, it has had its say."""
    is_voted = "unchanged" in site.methods.moves or site.task.is_regression
    if site.settings.trust.fallback and not is_voted:
        plain = unadapted(site, board)
        lost = np.array(verdict.findings["predicted_mix"])[mix_of(board, board.source) == 0].sum()
        if plain.findings["expected_accuracy"] * (1 - lost) > verdict.findings["expected_accuracy"]:
            verdict = Verdict(plain.model, verdict.findings | plain.findings | {"moves": []})
    return verdict._replace(findings=verdict.findings | {"collaborator": ",".join(collaborators)})


def introduce(site: Site, record: Record, model: Model) -> Record:
    """Attempt 0 also holds a summary of the site's features under the source's model."""
    features = inference.infer(site.network, model, site.probe())[0]
    summary = [float(f"{value:.3g}") for value in distances.summary(features)]
    Curves("the source's model", "source.rate").require_finite("a feature", sum(summary))
    return measure(site, dataclasses.replace(record, summary=summary), model)


def measure(site: Site, record: Record, model: Model, kept: Kept | None = None) -> Record:
    """Fills in what every record holds."""
    data, whole = site.data, site.settings.lipschitz.scope == "network"
    labelled = site.settings.selection.error == "labelled"
    if record.attempt and labelled and len(data.validation.labels) >= FEWEST_SAMPLES:
        error = inference.l1_error(site.network, model, data.validation)
        record = dataclasses.replace(record, error=error)
    is_used = (record.attempt and not record.declined) or site.name == site.source
    risks, mix = site.risks(model) if is_used else None, record.class_mix or record.origin_mix
    return dataclasses.replace(
        record,
        lipschitz=lipschitz.constant(site.network, handed_on(model, kept), site.task.shape, whole),
        **scoring.figures(site.network, model, data.scoring, site.task.classes, risks, mix),
        data_warnings=[finding.stored() for finding in data.findings],
        scored_on_training=data.scores_its_training,
        data=data.description,
        fingerprint=data.fingerprint,
    )
