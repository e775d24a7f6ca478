"""How a site assesses a model on its own node: its expected accuracy, trust and record."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import NamedTuple

import numpy as np

from fruda_jax.algorithms.alignment import summaries
from fruda_jax.algorithms.alignment.profile import Profile
from fruda_jax.algorithms.estimation import estimates, indicators, roc, trust_scores
from fruda_jax.algorithms.estimation.indicators import Indicators
from fruda_jax.algorithms.fruda import lipschitz
from fruda_jax.data.domain import FEWEST_SAMPLES
from fruda_jax.data.findings import blindness
from fruda_jax.models.network import Model
from fruda_jax.protocol import inference, metrics
from fruda_jax.protocol.curves import Curves
from fruda_jax.protocol.hop import epochs
from fruda_jax.protocol.peers import Peers
from fruda_jax.protocol.site import Site, handed_on
from fruda_jax.runs.checkpoints import NO_EXTRAS, Extras
from fruda_jax.runs.diagnostics import MoveShare
from fruda_jax.runs.records import Record


class AssessedModel(NamedTuple):
    model: Model
    record: Record  # it gets its attempt's number and its measurements when it is stored
    profile: Profile | None = None
    extras: Extras = NO_EXTRAS

    def credited_to(self, collaborators: Sequence[str]) -> "AssessedModel":
        return self._replace(record=replace(self.record, collaborator=",".join(collaborators)))


def require_finite_score(site: Site, score: float) -> None:
    Curves(f"selection for '{site.name}'", "adapt.encoder_rate").require_finite("a score", score)


def new_record(site: Site, trust: float) -> Record:
    record = Record(site.name, 0, data_warnings=site.data.findings)
    return record.with_trust(trust, site.settings.trust.threshold)


def judge(
    site: Site, peers: Peers, collaborator: str, predictions: np.ndarray, seen: Indicators
) -> Record:
    """The record, with expected accuracy and trust, of a model adapted from the collaborator's.

    `predictions` are the model's class probabilities at this site.
    """
    post, origin = peers.current(collaborator), peers.origin(collaborator)
    prior, predicted = prior_of(peers, collaborator), indicators.predicted_prior(predictions)
    seen = with_faults(seen, site, prior)
    estimate, uncertainty = estimates.expected(seen), indicators.uncertainty(predictions)
    # A pool's figure already covers all of its sites.
    standard = origin if origin.domain == peers.pool else peers.current(peers.source)
    source = origin.score._replace(
        # Labels are the better guide to the source's accuracy, where another site has them too.
        accuracy=min(origin.believed_accuracy, standard.believed_accuracy),
        trust=origin.trust * (not site.data.has_open_question),
    )
    implied = seen.implied_auc or roc.mean_auc(predictions, predictions) or 0.5
    if origin.doubt and origin.believed_auc:  # as for the confidence of a noisy model
        implied = min(implied, origin.believed_auc + origin.doubt)
    auc = estimates.expected_auc(implied, origin.believed_auc, seen, len(prior))
    trust = trust_scores.trust(estimate.accuracy, predicted, source, auc)
    return replace(
        new_record(site, trust).with_estimate(estimate),
        expected_auc=round(100 * auc, 2),
        # For OCS: a hop adds the L1 distance from its predictions to the labels that they suggest.
        error=post.error + 2 * uncertainty,
        uncertainty=uncertainty,
        origin=origin.domain,
        origin_prior=origin.class_prior,
        predicted_prior=predicted.round(4).tolist(),
        indicators=asdict(seen),
        source_score=list(source),
    )


def with_faults(seen: Indicators, site: Site, prior: np.ndarray) -> Indicators:
    """The indicators, with the faults that the comparison of the site's columns has found."""
    rows, weight = blindness(site.data.findings)
    return replace(
        seen,
        unfamiliar=max(seen.unfamiliar, site.data.unfamiliar),
        blind_rows=rows,
        blind_weight=weight,
        has_open_question=site.data.has_open_question,
        commonest=float(prior.max()),
    )


def capped(seen: Indicators, peers: Peers, collaborator: str) -> Indicators:
    """The indicators, capped at the collaborator's believed accuracy.

    A model is no better than the one that it learnt from, however confident it has grown.
    """
    return seen.at_most(peers.current(collaborator).believed_accuracy)


def prior_of(peers: Peers, collaborator: str) -> np.ndarray:
    return np.array(peers.origin(collaborator).class_prior)


def unadapted(site: Site, peers: Peers) -> AssessedModel:
    model, source = site.model(0), site.source
    predictions = inference.probabilities(site.network, model, site.probe())
    seen = capped(indicators.of_unadapted(predictions, prior_of(peers, source)), peers, source)
    record = judge(site, peers, source, predictions, seen)
    return AssessedModel(model, replace(record, kept_unadapted=True))


def after_training(
    site: Site,
    peers: Peers,
    collaborator: str,
    start: Model,
    model: Model,
    curves: Curves,
    move: str,
) -> AssessedModel:
    """Assesses a model that the `move` has trained from the collaborator's model, `start`."""
    probe, prior = site.probe(), prior_of(peers, collaborator)
    features, predictions = inference.infer(site.network, model, probe)
    curves.require_finite("a prediction", float(predictions.sum()))
    first = inference.probabilities(site.network, start, probe)
    before, at_first = first.argmax(axis=1), indicators.of_unadapted(first, prior)
    rival, cut = epochs.rival_naming(features, predictions, prior)
    seen = indicators.of_training(
        before, predictions, rival, cut, prior, estimates.expected(at_first).accuracy
    )
    record = judge(site, peers, collaborator, predictions, capped(seen, peers, collaborator))
    kept = float(np.mean(before == predictions.argmax(axis=1)))
    moves = MoveShare("unchanged", 0.0, kept), MoveShare(move, 1.0, 1.0)
    return AssessedModel(model, replace(record, curves=dict(curves.values), moves=moves))


def or_unadapted(site: Site, peers: Peers, adapted: AssessedModel) -> AssessedModel:
    """The adapted or the unadapted model, whichever has the higher expected accuracy."""
    plain, own = unadapted(site, peers), adapted.record
    unseen = np.array(own.predicted_prior)[prior_of(peers, peers.source) == 0].sum()
    if plain.record.believed_accuracy * (1 - unseen) <= own.believed_accuracy:
        return adapted
    kept = {name: getattr(own, name) for name in ("collaborator", "curves", "shifted_columns")}
    return plain._replace(record=replace(plain.record, **kept))


def introduce(site: Site, record: Record, model: Model) -> Record:
    """Completes the record of attempt 0.

    That record also holds a summary of the site's features under the source's model.
    """
    features = inference.infer(site.network, model, site.probe())[0]
    summary = summaries.shortened(summaries.summary(features))
    Curves("the source's model", "source.rate").require_finite("a feature", sum(summary))
    return measure(site, replace(record, summary=summary), model)


def measure(site: Site, record: Record, model: Model, extras: Extras = NO_EXTRAS) -> Record:
    """Fills in what every record holds: metrics, the Lipschitz constant and facts of the data."""
    data, whole = site.data, site.settings.lipschitz.scope == "network"
    labelled = site.settings.selection.error == "labelled"
    if record.attempt and labelled and len(data.validation.labels) >= FEWEST_SAMPLES:
        record = replace(record, error=inference.l1_error(site.network, model, data.validation))
    record, shared = (
        metrics.scored(record, site.measured(model), site.outcome),
        handed_on(model, extras),
    )
    if site.may_use(record):
        record = metrics.detailed(record, site.shown(model), site.outcome, site.risks(model))
    elif not record.attempt:
        own = site.measured(model)
        if data.external:
            own = metrics.measured(site.network, model, data.external, site.outcome)
        record = replace(record, validation=metrics.frozen(own, site.outcome))
    return replace(
        record,
        lipschitz=lipschitz.constant(site.network, shared, site.task.shape, whole),
        data_warnings=data.all_findings,
        other_classes=data.other_classes,
        scored_on_training=data.scores_its_training,
        data=data.description,
        fingerprint=data.fingerprint,
    )
