"""What a site with labels does, the source or a later one: it fits a model, and validates it."""

import itertools
import logging
from collections.abc import Iterator
from dataclasses import replace

import jax
import numpy as np

from fruda_jax.algorithms.alignment.profile import Profile, draw_absent_classes, profile_of, shrunk
from fruda_jax.algorithms.estimation import estimates, indicators, roc, trust_scores
from fruda_jax.algorithms.training import cross_validation
from fruda_jax.config.schema import Settings
from fruda_jax.data.annotations import efficiency
from fruda_jax.data.comparison.inputs import score_places
from fruda_jax.data.domain import FEWEST_SAMPLES
from fruda_jax.data.label_checks import are_stray
from fruda_jax.models import scores
from fruda_jax.models.columns import bent, model_with
from fruda_jax.models.network import Model
from fruda_jax.protocol import inference, networks
from fruda_jax.protocol.assessment import AssessedModel, new_record
from fruda_jax.protocol.curves import Curves
from fruda_jax.protocol.hop import epochs
from fruda_jax.protocol.site import Site
from fruda_jax.protocol.splits import Labelled
from fruda_jax.protocol.stage import Stage
from fruda_jax.protocol.training import Draw, Trainer, steps_a_run
from fruda_jax.runs.records import Record
from fruda_jax.runtime.errors import UserError

# The most samples, and feature values, of a closed-form fit, which holds them all in memory.
MOST_FITTED, MOST_FITTED_VALUES = 2**17, 2**26


def first_model(site: Site) -> Model:
    probe = site.probe()
    if site.network.has_closed_form:
        return bent(probe[np.arange(len(probe))], len(site.task.classes))
    # The perceptron takes its scales from this batch.
    samples = probe[np.arange(len(probe) if site.task.kind == "features" else 2)]
    try:
        model = site.network.init(site.key("weights"), samples)
    except (TypeError, ValueError, IndexError) as error:
        raise UserError(
            f"model.encoder={site.settings.model.encoder} cannot take samples of shape "
            f"{site.task.shape}: {error}. Choose another encoder, or another data.image_size."
        ) from error
    if pretrained := networks.pretrained_encoder(site.network, site.settings, site.task):
        model = model._replace(encoder=pretrained)
    return jax.device_get(model)


def learn(site: Site, start: Model, earlier: Profile | None = None) -> AssessedModel:
    """Fits a classification model to the site's labels, and validates it.

    `earlier` is the profile of the labelled site that `start` comes from. Classes that only that
    site has are kept, by Gaussian samples drawn from its profile.
    """
    classes, curves = len(site.task.classes), Curves(f"training on '{site.name}'", "source.rate")
    counts = np.bincount(site.data.training.labels, site.data.training.weights, classes)
    borrows = earlier is not None and bool(earlier.prior[counts == 0].any())
    profile: Profile | None
    if places := score_places(site.task):
        model = _users_model(site, start, places) if site.name == site.source else start
        features, held = features_of(site, model)
        truth, groups, weights = held.labels, held.groups, held.weights
        profile = profile_of(features, truth, classes, weights)
        predictions = inference.probabilities(site.network, model, held.inputs)
    elif not (site.network.has_closed_form or borrows):
        model = _descend(site, start, curves)
        enough = len(site.data.validation.labels) >= FEWEST_SAMPLES
        held = site.data.validation if enough else site.data.training
        predictions, truth = inference.probabilities(site.network, model, held.inputs), held.labels
        curves.require_finite("a prediction", float(predictions.sum()))
        groups, weights, profile = held.groups, held.weights, None
        if site.keeps_profile:
            features, fitted = features_of(site, model)
            profile = profile_of(features, fitted.labels, classes, fitted.weights)
    else:
        # Another site's column scales would squash this site's values.
        if site.name != site.source and not borrows:
            start = first_model(site)
        features, fitted = features_of(site, start)
        labels, groups, weights = fitted.labels, fitted.groups, fitted.weights
        real, rng = np.ones(len(labels), bool), site.rng("source")
        if earlier is not None and borrows:
            more, their_labels = draw_absent_classes(rng, earlier, features, labels)
            order = rng.permutation(len(labels) + len(more))
            real = order < len(labels)
            features, labels = (
                np.vstack([features, more])[order],
                np.append(labels, their_labels)[order],
            )
            weights = None if weights is None else np.append(weights, np.ones(len(more)))[order]
            counts = np.bincount(labels, weights, classes)
            groups = None if groups is None else np.append(groups, -1 - np.arange(len(more)))[order]
        classifier, predictions = cross_validation.best_classifier(
            rng, features, labels, classes, groups, weights
        )
        model = start._replace(classifier=classifier)
        profile = profile_of(features, labels, classes, weights)
        profile = shrunk(profile, len(labels) * efficiency(weights))
        seen = np.flatnonzero(real[: len(predictions)])
        predictions, truth = predictions[seen], labels[seen]
        groups, weights = (None if own is None else own[seen] for own in (groups, weights))

    record = replace(
        validated(new_record(site, 0.0), site.settings, predictions, truth, groups, weights),
        samples=samples_of(site),
        error=2 * float(np.average(1 - predictions[np.arange(len(truth)), truth], None, weights)),
        uncertainty=indicators.uncertainty(predictions),
        class_prior=(counts / counts.sum()).tolist(),
        curves=dict(curves.values),
    )
    return AssessedModel(model, record, profile)


def samples_of(site: Site) -> int:
    """The effective number of labelled samples or groups, to two significant digits.

    Other sites weigh this site by it.
    """
    data = site.data.training
    count = len(data.labels if data.groups is None else np.unique(data.groups))
    return round(float(f"{count * efficiency(data.weights):.2g}"))


def validated(
    record: Record,
    settings: Settings,
    predictions: np.ndarray,
    truth: np.ndarray,
    groups: np.ndarray | None,
    weights: np.ndarray | None,
) -> Record:
    """The record, with the expected accuracy, AUC and trust that held-out predictions give.

    A person's samples of one class count as one sample. A stray label, whose class is too rare to
    validate, counts as no class.
    """
    predicted = predictions.argmax(axis=1)
    cases = truth if groups is None else np.unique(np.stack([truth, groups]), axis=1)[0]
    count = len(cases) * efficiency(weights)
    estimate = estimates.counted(
        float(np.average(predicted == truth, None, weights)) * count, count
    )
    is_stray = are_stray(np.bincount(truth))
    tested, counted = np.bincount(cases) * ~is_stray, ~is_stray[truth]
    if weights is not None:
        tested = tested * [efficiency(weights[truth == at]) for at in range(len(tested))]
        weights = weights[counted]
    balanced = float(inference.recalls(predicted[counted], truth[counted], weights).mean())
    chance_corrected = trust_scores.chance_corrected(balanced, int(np.count_nonzero(tested)))
    members = truth[counted, None] == np.arange(predictions.shape[1])
    auc = roc.mean_auc(predictions[counted], members, weights)
    trust = max(
        trust_scores.trust_at_source(chance_corrected, tested),
        trust_scores.trust_in_ranking(auc, tested),
    )
    return replace(
        record.with_trust(trust, settings.trust.threshold).with_estimate(estimate),
        chance_corrected=chance_corrected,
        validated_auc=auc,
        expected_auc=auc and round(100 * auc, 2),
    )


def _users_model(site: Site, start: Model, places: list[int]) -> Model:
    """The model that passes on the user's own scores, from the columns at `places`.

    Nothing is fitted. The labels only decide which of two classes a single score refers to.
    """
    data, scales = site.data.training.first(MOST_FITTED // 8), start.encoder["columns"]["scales"]
    first_score = data.inputs[np.arange(len(data.labels))][:, places[0]]
    positive = int((first_score - first_score.mean()) @ (data.labels == 1) >= 0)
    if len(places) == 1:
        name = site.task.classes[positive]
        logging.getLogger("fruda_jax").info("the score is taken as the probability of '%s'", name)
    return model_with(
        scores.unbent(scales, places), scores.classifier(scales.shape[1], places, positive)
    )


def features_of(site: Site, model: Model) -> tuple[np.ndarray, Labelled]:
    """The features of as many training samples as a fit can hold, and those samples."""
    width = len(model.classifier["kernel"])
    data = site.data.training.first(min(MOST_FITTED, MOST_FITTED_VALUES // width))
    return inference.infer(site.network, model, data.inputs)[0], data


def _descend(site: Site, start: Model, curves: Curves) -> Model:
    settings, key = site.settings.source, site.key("source")
    plan = epochs.chunks(settings.steps, steps_a_run(site, settings.steps, settings.batch))
    stage, trainer = (
        Stage(site, plan, start, None, curves, ("source",)),
        Trainer(site, "source", start),
    )
    trainer.state, _ = stage.resume(trainer.state)
    trainer.feed(itertools.islice(_draws(site, plan), stage.done, None))
    for _, steps in stage.chunks(f"source {site.name}", attempt=int(site.name != site.source)):
        curves.add(steps, classification=trainer.run(key))
        if stage.is_due:
            stage.save(trainer.state)
    return inference.settled(site.network, trainer.state.model, site.probe())


def _draws(site: Site, plan: list[int]) -> Iterator[Draw]:
    """Draws the batches for each chunk of the plan.

    The draws run ahead of the training, so a resumed stage repeats them all from the first.
    """
    data, rng = site.data.training, site.rng("source")
    one_hot = np.eye(len(site.task.classes), dtype=np.float32)
    weights = data.weights
    for steps in plan:
        size = steps, site.settings.source.batch
        if weights is None:
            rows = rng.integers(len(data.labels), size=size)
        else:
            rows = rng.choice(len(weights), size, p=weights / weights.sum())
        yield Draw(data.inputs.rows[rows], one_hot[data.labels[rows]])
