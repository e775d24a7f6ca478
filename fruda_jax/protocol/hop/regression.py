"""Fitting and adapting for regression. `outcomes.py` lists these steps beside those for classes.

To `Peers` and the profile, all samples are of one class. A post's `error` is twice the expected
error of the scores (the standardised labels), so that a model's believed accuracy falls from 1 as
that error grows.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fruda_jax.algorithms.alignment import blend, outliers
from fruda_jax.algorithms.alignment.profile import Profile, profile_of
from fruda_jax.algorithms.estimation import error_estimates
from fruda_jax.algorithms.padding import Padded
from fruda_jax.algorithms.training import regressors
from fruda_jax.config.schema import AFFINE_MOVES
from fruda_jax.data import continuous
from fruda_jax.data.annotations import efficiency
from fruda_jax.data.columns.spectra import FEWEST_BANDS
from fruda_jax.data.findings import blindness
from fruda_jax.models import columns
from fruda_jax.models.label_scale import LabelScale
from fruda_jax.models.network import Model
from fruda_jax.network.transport import HopFailed
from fruda_jax.protocol import inference, labelled
from fruda_jax.protocol.assessment import AssessedModel, new_record
from fruda_jax.protocol.attempt import Attempt, Offer
from fruda_jax.protocol.hop import closed_form
from fruda_jax.protocol.hop.closed_form import Moves
from fruda_jax.protocol.peers import Peers
from fruda_jax.protocol.site import Site
from fruda_jax.runs.checkpoints import Extras
from fruda_jax.runs.diagnostics import MoveShare

SMOOTH = 0.9  # in a spectrum, the median correlation of neighbouring bands exceeds this


class Proposal(NamedTuple):
    assessed: AssessedModel
    target: Padded


def learn(site: Site, start: Model, earlier: Profile | None = None) -> AssessedModel:
    """Fits a regressor to the site's labels.

    Each labelled site fits its own model and ignores `earlier`, as there is no class to forget.
    """
    start = start if site.name == site.source else labelled.first_model(site)
    bent, data = labelled.features_of(site, start)
    continuous.require_varied(site.name, data.labels, None)
    labels, weights, probe = data.labels - site.task.label_origin, data.weights, site.probe()
    unbent = columns.straight(probe[np.arange(len(probe))], start.classifier)
    straight = inference.infer(site.network, unbent, data.inputs)[0]
    found = regressors.best_regressor(
        site.rng("source"), bent, straight, labels, data.groups, weights
    )

    model = (unbent if found.is_straight else start)._replace(classifier=found.classifier)
    scale, cases = LabelScale.of(found.classifier), data.groups
    trust = error_estimates.trust_at_source(
        scale.error, len(labels if cases is None else np.unique(cases)) * efficiency(weights)
    )
    record = replace(
        new_record(site, trust),
        error=2 * scale.error,
        chance_corrected=max(0.0, 1 - scale.error**2),
        class_prior=[1.0],
        samples=labelled.samples_of(site),
        expected_rmse=scale.rmse(found.held_out),
        source_score=[scale.error, trust],
    )
    return AssessedModel(model, record, _profile(straight if found.is_straight else bent, weights))


async def offer(attempt: Attempt, collaborator: str, moves: Moves) -> Offer:
    site, model, source = (
        attempt.site,
        await attempt.fetch(collaborator),
        await attempt.profile(collaborator),
    )
    if not LabelScale.of(model.classifier).is_sound:
        raise HopFailed(f"the model of '{collaborator}' has an impossible scale for its labels.")
    features = _usual(outliers.without_outliers(source, closed_form.seen_by(site, model)[0]))
    here, target = _profile(features), Padded.of(features)
    shift = blend.shift(source, here, attempt.peers.current(collaborator).noise)
    move_weights = blend.weights([name for name in AFFINE_MOVES if name in moves], shift)
    classifier, weight = (
        blend.moved(model.classifier, source, target, move_weights),
        1 - move_weights["unchanged"],
    )
    scores, at_source = (
        regressors.scores_of(classifier, features),
        attempt.peers.origin(collaborator).error / 2,
    )
    if not np.isfinite(scores).all():
        raise HopFailed(
            f"the model and profile of '{collaborator}' give no finite predictions here."
        )
    classifier = blend.steadied(classifier, scores.mean(), scores.std(), weight, at_source)

    before, after = (regressors.scores_of(own, features) for own in (model.classifier, classifier))
    moved, model = float(np.square(after - before).mean()), model._replace(classifier=classifier)
    model, record, *_ = _judged(site, attempt.peers, collaborator, model, features, shift, moved)
    record, extras = (
        replace(record, moves=[MoveShare(*own) for own in move_weights.items()]),
        Extras(),
    )
    if _is_spectrum(site, features):
        extras = Extras(shift=np.stack(source.column_shifts(here.means[0], here.variances[0])))
    proposal = Proposal(AssessedModel(model, record, here, extras), target)
    return Offer(collaborator, 1 - record.error / 2, np.ones(1), proposal)


async def hop(
    attempt: Attempt, collaborator: str, moves: Moves, trained: AssessedModel | None
) -> AssessedModel:
    offered = attempt.offers.get(collaborator) or await offer(attempt, collaborator, moves)
    assessed = offered.proposal.assessed
    shifted = await closed_form.shifted_columns(attempt)
    return assessed._replace(record=replace(assessed.record, shifted_columns=shifted))


def unadapted(site: Site, peers: Peers) -> AssessedModel:
    model, source = site.model(0), site.shared_profile(0)
    features = _usual(inference.infer(site.network, model, site.probe())[0])
    noise = peers.current(site.source).noise
    shift = blend.shift(source, _profile(features), noise) if source else blend.EVEN_SHIFT
    assessed = _judged(site, peers, site.source, model, features, shift)
    return assessed._replace(record=replace(assessed.record, kept_unadapted=True))


def own_profile(site: Site, model: Model) -> Profile:
    return _profile(closed_form.seen_by(site, model)[0])


def _judged(
    site: Site,
    peers: Peers,
    collaborator: str,
    model: Model,
    features: np.ndarray,
    shift: float,
    moved: float = 1.0,
) -> AssessedModel:
    """The model, with a prediction interval that suits this site, and its record."""
    post, origin, data = peers.current(collaborator), peers.origin(collaborator), site.data
    scores = regressors.scores_of(model.classifier, features)
    rows, weight = blindness(data.findings)
    lost = rows * weight + data.unfamiliar
    seen = error_estimates.ErrorIndicators(shift, float(scores.mean()), lost, moved)
    error = error_estimates.expected(post.error / 2, collaborator != origin.domain, seen)
    scale = LabelScale.of(model.classifier)._replace(error=error)
    most_trust = origin.trust * (not data.has_open_question)
    source = error_estimates.SourceError(origin.error / 2, most_trust)
    record = replace(
        new_record(site, error_estimates.trust(error, source)),
        error=2 * error,
        expected_rmse=scale.rmse(scores),
        origin=origin.domain,
        indicators=seen._asdict(),
        source_score=list(source),
    )
    return AssessedModel(model._replace(classifier=scale.into(model.classifier)), record)


def _usual(features: np.ndarray) -> np.ndarray:
    return features[regressors.usual_rows(features)]


def _profile(features: np.ndarray, weights: np.ndarray | None = None) -> Profile:
    is_usual = regressors.usual_rows(features)
    weights = None if weights is None else weights[is_usual]
    return profile_of(features[is_usual], np.zeros(is_usual.sum(), int), 1, weights)


def _is_spectrum(site: Site, features: np.ndarray) -> bool:
    if site.task.frontend != "table" or features.shape[1] < FEWEST_BANDS:
        return False
    z = (features - features.mean(axis=0)) / (features.std(axis=0) + 1e-9)
    return bool(np.median(np.mean(z[:, 1:] * z[:, :-1], axis=0)) > SMOOTH)
