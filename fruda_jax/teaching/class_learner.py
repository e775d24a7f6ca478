"""Teaches a site's classifier with a few labels. docs/teaching.md has the method."""

import dataclasses
import logging
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.special import softmax

from fruda_jax.algorithms.estimation import estimates, indicators, roc, trust_scores
from fruda_jax.algorithms.padding import Padded, pad_rows
from fruda_jax.algorithms.pooling import own_labels
from fruda_jax.algorithms.training import calibration, lbfgs
from fruda_jax.models.network import Tree, classify, weighted_mean
from fruda_jax.protocol.hop import closed_form
from fruda_jax.protocol.labelled import validated
from fruda_jax.runs.records import Record
from fruda_jax.runtime import seeds
from fruda_jax.teaching import clustered, gaussian_process, posterior, queries, zero_shot
from fruda_jax.teaching.file_labels import FileLabels, summary
from fruda_jax.teaching.kernels import Kernels
from fruda_jax.teaching.learner import ActiveLearner, Guesses, Labels, Taught

# Where the user picked the labels, the model's own predictions at about this many samples stand in
# for asked labels.
ANCHORS = 20
# The final fit's settings: the labels' weight relative to the pseudo-labels', the penalty, and the
# L-BFGS steps.
LABELS_SHARE, PENALTY, STEPS = 0.1, 0.03, 100
GUESSES_PENALTY = 0.01  # the penalty of a fit to model-labelled samples, which are many
# A new class starts as next to impossible, and only its labels raise it.
UNSEEN_BIAS = -8.0
# How far the accuracy of a model with a known prior may fall below the majority class's share.
PRIOR_SLACK = 0.05
UNASKED = (
    "%d labels are not answers to `ask`. Only labels of the samples that `ask` lists can narrow "
    "the range of the expected accuracy."
)
PICKED = (
    "%d labels look picked rather than random: they are all of one class, or the model's mistakes, "
    "or unlike the other samples. They were used with caution, and the range of the expected "
    "accuracy is wide. Labels of the samples that `ask` lists are more informative."
)
REFUTED = (
    "The labels speak against what was learnt from the classes' names, so the names are not used."
)
log = logging.getLogger("fruda_jax")


class _Survey(NamedTuple):
    rows: np.ndarray  # in rising order
    features: np.ndarray
    probabilities: np.ndarray
    kernels: Kernels


def _logits(classifier: Tree, features: Any) -> np.ndarray:
    return np.asarray(classify(classifier, features, np), np.float64)


class ClassLearner(ActiveLearner):
    def _most_informative(self, known: np.ndarray, count: int) -> np.ndarray:
        survey = self._survey(known)
        places = np.searchsorted(survey.rows, known)
        telling = queries.most_informative(survey.kernels, survey.probabilities, places, count)
        return survey.rows[queries.with_rare_cases(telling, survey.probabilities, places)]

    def guessed_prior(self, classes: int) -> np.ndarray:
        """The site's class prior as the model predicts it. A new class has the share 0."""
        shares = self._seen()[1].mean(axis=0)
        return np.pad(shares, (0, classes - len(shares)))

    def _learn(self, labels: Labels) -> Taught:
        learner = self
        if labels.prior and not labels.new_classes:
            learner = learner._with_prior(np.array(labels.prior))
        guided = learner._with_guesses(labels.guesses, labels.given) if labels.guesses else None
        learner = guided or learner
        if labels.new_classes:
            learner = learner._with_classes(labels.new_classes)
        if labels.given:
            learner = learner._corrected(labels)
        if labels.given and guided:
            learner = learner._overruled(labels)
        if labels.prior and (labels.given or guided):
            learner = learner._with_model(
                learner._offset_to(np.array(labels.prior), learner.model.classifier)
            )
        return Taught(learner.model, learner.record, labels, learner._seen()[1])

    def _join(self, file_labels: FileLabels, labels: Labels) -> Taught:
        data = file_labels.labelled(labels.given, self.infer(file_labels.rows(labels.given))[0])
        rng = seeds.generator(self.settings.seed, "member")
        choice = own_labels.of_classes(rng, self.model.classifier, data)
        classifier, held_out, _ = choice.candidates[choice.name]
        tested = (
            None if own is None else own[: len(held_out)] for own in (data.groups, data.weights)
        )
        record = validated(
            self.record, self.settings, held_out, data.labels[: len(held_out)], *tested
        )
        # A rare outcome's few cases cannot prove a model good, but they can bear the pool out.
        if choice.name != own_labels.OWN and (record.validated_auc or 0) > trust_scores.USELESS_AUC:
            record = record.with_trust(
                max(record.trust, self.record.trust), self.settings.trust.threshold
            )
        prior = np.bincount(data.labels, data.weights, self.network.classes) / data.sizes.sum()
        record = dataclasses.replace(
            record,
            source_score=list(dataclasses.replace(record, class_prior=prior.tolist()).score),
            assumed_rates=(),
            joined=summary(choice, data, "log_loss"),
        )
        if labels.prior:
            classifier = self._offset_to(np.array(labels.prior), classifier)
        learner = self._with_model(classifier)
        return Taught(learner.model, record, labels, learner._seen()[1])

    def _with_model(self, classifier: Tree, **changes: Any) -> "ClassLearner":
        model = self.model._replace(classifier=classifier)
        return dataclasses.replace(self, model=model, surveys={}, **changes)

    def _with_classes(self, names: tuple[str, ...]) -> "ClassLearner":
        """The learner with an output for each new class, which no sample is yet predicted as."""

        def widened(weights: np.ndarray, value: float = 0.0) -> np.ndarray:
            added = np.full((*weights.shape[:-1], len(names)), value, np.float32)
            return np.concatenate([weights - weights.mean(axis=-1, keepdims=True), added], axis=-1)

        old = self.model.classifier
        classifier = {"kernel": widened(old["kernel"]), "bias": widened(old["bias"], UNSEEN_BIAS)}
        if hidden := old.get("hidden"):
            classifier["hidden"] = hidden | {"out": widened(hidden["out"])}
        network = dataclasses.replace(self.network, classes=self.network.classes + len(names))
        record = dataclasses.replace(self.record, new_classes=list(names))
        return self._with_model(classifier, network=network, record=record)

    def _with_prior(self, prior: np.ndarray) -> "ClassLearner":
        """The learner with its model and expected accuracy adjusted to a known class prior.

        A closed-form hop is made again under that prior, and is averaged equally with the hop that
        estimated the prior.
        """
        (features, before), classifier = self._seen(), self.model.classifier
        if self.start:
            again = closed_form.with_known_prior(self.start, Padded.of(features), prior)
            classifier = weighted_mean([0.5, 0.5], [classifier, again])
        learner = self._with_model(self._offset_to(prior, classifier))
        after, untaught = learner._seen()[1], self._expected_untaught(before)
        # The prior corrects the risks, but not a model that has the classes confused.
        accuracy = max(float(prior.max()), (after.max(axis=1).mean() + untaught.accuracy) / 2)
        low = max(
            untaught.low + accuracy - untaught.accuracy, min(accuracy, prior.max()) - PRIOR_SLACK
        )
        high = min(1.0, untaught.high + accuracy - untaught.accuracy)
        rough = estimates.Estimate(accuracy, max(0.0, low), high)
        # Where classes overlap, the prior is nearly all that was unknown.
        seen = indicators.Indicators.from_stored(self.record.indicators)
        share = min(1.0, seen.overlap / estimates.OVERLAPPING) ** 0.5 * bool(seen.confidence)
        sharp = estimates.with_known_prior(after, seen)
        blended = np.average([rough, sharp], axis=0, weights=[1 - share, share]).tolist()
        record = self._recorded(estimates.Estimate(*blended), after, prior)
        return dataclasses.replace(learner, record=record)

    def _with_guesses(self, guesses: Guesses, given: dict[int, Any]) -> "ClassLearner | None":
        """The learner fitted to model-labelled samples, or None if the `given` labels refute that.

        Samples with a given label are left out of the fit, so that they test it fairly. Guesses
        test nothing, so the expected accuracy stays, and its range's upper end rises by the share
        of predictions that changed.
        """
        rows, classes = np.array(sorted(given.items()), int).reshape(-1, 2).T
        goals = np.array(guesses.labels) * ~np.isin(guesses.rows, rows)[:, None]
        if not goals.any():
            return None
        features = self.infer(np.array(guesses.rows))[0]
        learner = self._with_model(self._fitted(features, goals, GUESSES_PENALTY))
        if given:
            labelled, without = self.infer(rows)
            guided = _logits(learner.model.classifier, labelled)
            if zero_shot.are_refuted(without.argmax(axis=1), guided.argmax(axis=1), classes):
                log.warning(REFUTED)
                return None
        seen, before = self._seen()
        changed = np.mean(
            _logits(learner.model.classifier, seen).argmax(axis=1) != before.argmax(axis=1)
        )
        untaught = self._expected_untaught(before)
        widened = untaught._replace(high=min(1.0, untaught.high + float(changed)))
        return dataclasses.replace(learner, record=self.record.with_estimate(widened))

    def _overruled(self, labels: Labels) -> "ClassLearner":
        """Refits the model to its own predictions, with people's labels in place of the guesses."""
        pool = self._pool(self._foremost(labels))
        features, predictions = self.infer(pool)
        return self._with_model(
            self._distilled(pool, features, predictions, labels, GUESSES_PENALTY)
        )

    def _offset_to(self, prior: np.ndarray, classifier: Tree) -> Tree:
        return calibration.to_prior(_logits(classifier, self._seen()[0]), prior).of_classifier(
            classifier
        )

    def _corrected(self, labels: Labels) -> "ClassLearner":
        """Blends the model as it is, recalibrated, and corrected by a Gaussian process.

        The weights of the three follow their leave-one-out errors on the labels.
        """
        rows = self._foremost(labels)
        survey, classes = self._survey(rows), np.array([labels.given[row] for row in rows])
        places, asked = np.searchsorted(survey.rows, rows), np.isin(rows, labels.asked)
        before, rng = survey.probabilities, seeds.generator(self.settings.seed, "picked")
        was_right = before[places].argmax(axis=1) == classes

        picked = not asked.all() and queries.are_picked(
            survey.kernels, before, places[~asked], classes[~asked], rng
        )
        if asked.sum() < posterior.ENOUGH_ASKED and not asked.all():
            log.warning(PICKED if picked else UNASKED, len(rows) - asked.sum())
        # Where nobody looked, the model's own predictions counterbalance picked labels.
        wanted = int(ANCHORS * (2 - was_right.mean()) - asked.sum()) * picked
        anchors = queries.most_informative(survey.kernels, before, places, max(0, wanted))
        truth = np.concatenate([np.eye(self.network.classes)[classes], before[anchors]])
        corrected = gaussian_process.correct(
            survey.kernels, before, np.append(places, anchors), truth
        )
        logits = _logits(self.model.classifier, survey.features)
        recalibration, recalibrated = calibration.to_labels(logits[places], classes)

        left_outs = [before[places], recalibrated, corrected.left_out[: len(rows)]]
        is_new = (classes >= self.network.classes - len(labels.new_classes)).any()
        allowed = [not is_new, not (is_new or picked), not self.is_users]
        weights = gaussian_process.credences(left_outs, truth[: len(rows)], allowed)
        classifiers = [self.model.classifier, recalibration.of_classifier(self.model.classifier)]
        if weights[2]:
            refined = clustered.refined(survey.features, corrected.probabilities)
            classifiers.append(
                self._distilled(survey.rows, survey.features, refined, labels, PENALTY)
            )
        else:
            classifiers.append(classifiers[0])
        classifier = weighted_mean(weights, classifiers)

        predictions = softmax(_logits(classifier, survey.features), axis=1)
        guesses = np.tensordot(
            weights, [before, recalibration.of_logits(logits), corrected.probabilities], 1
        )
        left_out, after = np.tensordot(weights, left_outs, 1), predictions.argmax(axis=1)
        evidence = posterior.Evidence(
            confidence=predictions.max(axis=1).mean(),
            support=guesses[np.arange(len(after)), after].mean(),
            changed=np.mean(after != before.argmax(axis=1)),
            surplus=(left_out.argmax(axis=1) == classes) - left_out.max(axis=1),
            was_right=was_right,
            asked=asked,
            answered=len(labels.given.keys() & labels.asked) / max(len(labels.asked), 1),
            picked=picked,
        )
        expected = posterior.narrowed(self._expected_untaught(before), evidence)
        record = self._recorded(expected, predictions, labels.prior, reranked=weights[2])
        if not picked:  # asked samples lie near the decision boundaries, so are harder to rank
            auc = posterior.tested_auc(record.expected_auc, left_out[~asked], classes[~asked])
            record = dataclasses.replace(record, expected_auc=auc)
        return self._with_model(classifier, record=record)

    def _survey(self, labelled: np.ndarray) -> _Survey:
        rows = self._pool(labelled)
        if rows.tobytes() not in self.surveys:
            seen = self.infer(rows)
            self.surveys[rows.tobytes()] = _Survey(rows, seen[0], seen[1], Kernels.of(*seen))
        return self.surveys[rows.tobytes()]

    def _distilled(
        self,
        pool: np.ndarray,
        features: np.ndarray,
        guesses: np.ndarray,
        labels: Labels,
        penalty: float,
    ) -> Tree:
        """A classifier of the usual shape, fitted to the labels and the soft labels of `pool`."""
        rows, classes = np.array(sorted(labels.given.items())).T
        weight = max(1, LABELS_SHARE * len(guesses) / len(rows))
        unlabelled = ~np.isin(pool, rows)[:, None]
        truth = weight * np.eye(self.network.classes, dtype=np.float32)[classes]
        goals = np.concatenate([guesses * unlabelled, truth])
        return self._fitted(np.concatenate([features, self.infer(rows)[0]]), goals, penalty)

    def _fitted(self, features: np.ndarray, goals: np.ndarray, penalty: float) -> Tree:
        samples, start = Padded.of(features), self.model.classifier
        goals = pad_rows(goals, len(samples.real))
        return jax.device_get(lbfgs.fit(start, start, samples, goals, penalty, STEPS))

    def _expected_untaught(self, probabilities: np.ndarray) -> estimates.Estimate:
        accuracy, span = self.record.expected_accuracy, self.record.expected_range
        if accuracy is None or span is None:  # version 0.1 made no estimate
            chance = 1 / self.network.classes
            return estimates.Estimate((probabilities.max(axis=1).mean() + chance) / 2, chance, 1)
        return estimates.Estimate(accuracy / 100, span[0] / 100, span[1] / 100)

    def _recorded(
        self,
        expected: estimates.Estimate,
        predictions: np.ndarray,
        prior: Any,
        reranked: float = 0.0,
    ) -> Record:
        """The record with a new expected accuracy, expected AUC and trust.

        The expected AUC changes only as far as the samples are `reranked`, from 0 to 1.
        """
        implied = 100 * (roc.mean_auc(predictions, predictions) or 0.5)
        auc = round((1 - reranked) * (self.record.expected_auc or implied) + reranked * implied, 2)
        record = self.record.with_estimate(expected)
        record = dataclasses.replace(record, expected_auc=float(auc), assumed_rates=())
        if not record.source_score:  # version 0.1 kept none
            return record
        # Where the prior is known, predictions of one class are no sign of a fault.
        shares = indicators.predicted_prior(predictions) if prior is None else np.full(2, 0.5)
        source = trust_scores.SourceScore(*record.source_score)
        trust = trust_scores.trust(expected.accuracy, shares, source, auc / 100)
        return record.with_trust(trust, self.settings.trust.threshold)
