"""What a site does with a few labels that are classes. docs/teaching.md has the method."""

import dataclasses
import logging
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.special import softmax

from fruda_jax import seeds
from fruda_jax.algorithms import (
    asking,
    calibration,
    correcting,
    estimating,
    fitting,
    narrowing,
    ranking,
    settling,
    signals,
)
from fruda_jax.algorithms.likeness import Likeness
from fruda_jax.algorithms.pool import Pool, padded
from fruda_jax.models.network import Tree, classify
from fruda_jax.models.programs import brief_jit
from fruda_jax.protocol import closed_form
from fruda_jax.protocol.pupil import Labels, Pupil, Taught
from fruda_jax.runs.records import Record

ANCHORS = 20
CLUSTERS = 0.2  # the weight of the site's clusters, where they settle the corrected guesses
LABELS_SHARE, PENALTY, STEPS = 0.1, 0.03, 100  # of the last fit
UNSEEN_BIAS = -8.0
MIX_SLACK = 0.05  # that a model in a known mix may fall below guessing its commonest class
UNASKED = "%d labels are not answers to `ask`, and only those can narrow the range."
PICKED = (
    "%d labels look picked: all of one class, mistakes, or unlike the other samples. They were "
    "used with caution, and the range is wide. Answering `ask` will tell more."
)
log = logging.getLogger("fruda_jax")


class _Survey(NamedTuple):
    rows: np.ndarray  # in rising order
    features: np.ndarray
    probabilities: np.ndarray
    likeness: Likeness


@brief_jit
def _settled(pool: Pool, guesses: np.ndarray) -> jax.Array:
    return settling.settle(settling.components(pool), jax.numpy.asarray(guesses), CLUSTERS)


def _logits(classifier: Tree, features: Any) -> np.ndarray:
    return np.asarray(classify(classifier, features, np), np.float64)


def _blended(weights: Any, classifiers: list[Tree]) -> Tree:
    return jax.tree.map(
        lambda *each: np.tensordot(weights, each, 1).astype(np.float32), *classifiers
    )


class ClassPupil(Pupil):
    def _most_telling(self, known: np.ndarray, count: int) -> np.ndarray:
        survey = self._survey(known)
        places = np.searchsorted(survey.rows, known)
        telling = asking.most_telling(survey.likeness, survey.probabilities, places, count)
        return survey.rows[asking.with_rare_cases(telling, survey.probabilities, places)]

    def guessed_mix(self, classes: int) -> np.ndarray:
        """A class that is new has no share yet."""
        shares = self._seen()[1].mean(axis=0)
        return np.pad(shares, (0, classes - len(shares)))

    def _learn(self, labels: Labels) -> Taught:
        pupil = self
        if labels.new_classes:
            pupil = pupil._with_classes(labels.new_classes)
        elif labels.mix:
            pupil = pupil._in_mix(np.array(labels.mix))
        if labels.given:
            pupil = pupil._corrected(labels)
        if labels.mix and labels.given:
            pupil = pupil._with_model(
                pupil._offset_to(np.array(labels.mix), pupil.model.classifier)
            )
        return Taught(pupil.model, pupil.record, labels, pupil._seen()[1])

    def _with_model(self, classifier: Tree, **changes: Any) -> "ClassPupil":
        model = self.model._replace(classifier=classifier)
        return dataclasses.replace(self, model=model, surveys={}, **changes)

    def _with_classes(self, names: tuple[str, ...]) -> "ClassPupil":
        """Each gets an output, which no sample has yet."""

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

    def _in_mix(self, mix: np.ndarray) -> "ClassPupil":
        """The hop is made again in that mix, and has as much say as the one that guessed it."""
        (features, before), classifier = self._seen(), self.model.classifier
        if self.start:
            again = closed_form.in_known_mix(self.start, Pool.of(features), mix)
            classifier = _blended([0.5, 0.5], [classifier, again])
        pupil = self._with_model(self._offset_to(mix, classifier))
        after, untaught = pupil._seen()[1], self._expected_untaught(before)
        # The mix mends the risks, but not a model that has the classes confused.
        accuracy = max(float(mix.max()), (after.max(axis=1).mean() + untaught.accuracy) / 2)
        low = max(untaught.low + accuracy - untaught.accuracy, min(accuracy, mix.max()) - MIX_SLACK)
        high = min(1.0, untaught.high + accuracy - untaught.accuracy)
        record = self._recorded(narrowing.Expected(accuracy, max(0.0, low), high), after, mix)
        return dataclasses.replace(pupil, record=record)

    def _offset_to(self, mix: np.ndarray, classifier: Tree) -> Tree:
        return calibration.to_mix(_logits(classifier, self._seen()[0]), mix).of_classifier(
            classifier
        )

    def _corrected(self, labels: Labels) -> "ClassPupil":
        """As it is, recalibrated, or corrected sample by sample: as the labels bear out."""
        rows = self._foremost(labels)
        survey, classes = self._survey(rows), np.array([labels.given[row] for row in rows])
        places, asked = np.searchsorted(survey.rows, rows), np.isin(rows, labels.asked)
        before, rng = survey.probabilities, seeds.generator(self.settings.seed, "picked")
        was_right = before[places].argmax(axis=1) == classes

        picked = not asked.all() and asking.look_picked(
            survey.likeness, before, places[~asked], classes[~asked], rng
        )
        if asked.sum() < narrowing.ENOUGH_ASKED and not asked.all():
            log.warning(PICKED if picked else UNASKED, len(rows) - asked.sum())
        # Where nobody looked, picked labels are offset by the model's own word.
        wanted = int(ANCHORS * (2 - was_right.mean()) - asked.sum()) * picked
        anchors = asking.most_telling(survey.likeness, before, places, max(0, wanted))
        truth = np.concatenate([np.eye(self.network.classes)[classes], before[anchors]])
        corrected = correcting.correct(survey.likeness, before, np.append(places, anchors), truth)
        logits = _logits(self.model.classifier, survey.features)
        recalibration, recalibrated = calibration.to_labels(logits[places], classes)

        left_outs = [before[places], recalibrated, corrected.left_out[: len(rows)]]
        is_new = (classes >= self.network.classes - len(labels.new_classes)).any()
        allowed = [not is_new, not (is_new or picked), not self.is_users]
        weights = correcting.credences(left_outs, truth[: len(rows)], allowed)
        classifiers = [self.model.classifier, recalibration.of_classifier(self.model.classifier)]
        classifiers.append(
            self._distilled(survey, corrected.probabilities, labels)
            if weights[2]
            else classifiers[0]
        )
        classifier = _blended(weights, classifiers)

        predictions = softmax(_logits(classifier, survey.features), axis=1)
        guesses = np.tensordot(
            weights, [before, recalibration.of_logits(logits), corrected.probabilities], 1
        )
        left_out, after = np.tensordot(weights, left_outs, 1), predictions.argmax(axis=1)
        evidence = narrowing.Evidence(
            confidence=predictions.max(axis=1).mean(),
            support=guesses[np.arange(len(after)), after].mean(),
            changed=np.mean(after != before.argmax(axis=1)),
            surplus=(left_out.argmax(axis=1) == classes) - left_out.max(axis=1),
            was_right=was_right,
            asked=asked,
            answered=len(labels.given.keys() & labels.asked) / max(len(labels.asked), 1),
            picked=picked,
        )
        expected = narrowing.narrowed(self._expected_untaught(before), evidence)
        record = self._recorded(expected, predictions, labels.mix, reranked=weights[2])
        return self._with_model(classifier, record=record)

    def _survey(self, labelled: np.ndarray) -> _Survey:
        rows = self._pool(labelled)
        if rows.tobytes() not in self.surveys:
            seen = self._infer(rows)
            self.surveys[rows.tobytes()] = _Survey(rows, seen[0], seen[1], Likeness.of(*seen))
        return self.surveys[rows.tobytes()]

    def _distilled(self, survey: _Survey, guesses: np.ndarray, labels: Labels) -> Tree:
        """A classifier of the usual shape that has learnt the guesses."""
        rows, classes = np.array(sorted(labels.given.items())).T
        features = self._infer(rows)[0]
        weight = max(1, LABELS_SHARE * len(guesses) / len(rows))
        unlabelled = ~np.isin(survey.rows, rows)[:, None]
        seen = Pool.of(survey.features)
        guesses = np.asarray(_settled(seen, padded(guesses, len(seen.real))))[: len(guesses)]
        truth = weight * np.eye(self.network.classes, dtype=np.float32)[classes]
        pool = Pool.of(np.concatenate([survey.features, features]))
        goals = padded(np.concatenate([guesses * unlabelled, truth]), len(pool.real))
        start = self.model.classifier
        return jax.device_get(fitting.fit(start, start, pool, goals, PENALTY, STEPS))

    def _expected_untaught(self, probabilities: np.ndarray) -> narrowing.Expected:
        accuracy, span = self.record.expected_accuracy, self.record.expected_range
        if accuracy is None or span is None:  # version 0.1 made no estimate
            chance = 1 / self.network.classes
            return narrowing.Expected((probabilities.max(axis=1).mean() + chance) / 2, chance, 1)
        return narrowing.Expected(accuracy / 100, span[0] / 100, span[1] / 100)

    def _recorded(
        self, expected: narrowing.Expected, predictions: np.ndarray, mix: Any, reranked: float = 0.0
    ) -> Record:
        """The expected AUC changes only as far as the samples are `reranked`."""
        accuracy, *span = (round(100 * float(share), 2) for share in expected)
        implied = 100 * (ranking.mean_auc(predictions, predictions) or 0.5)
        auc = round((1 - reranked) * (self.record.expected_auc or implied) + reranked * implied, 2)
        record = dataclasses.replace(
            self.record, expected_accuracy=accuracy, expected_range=span, expected_auc=float(auc)
        )
        if not record.standard:  # version 0.1 kept none
            return record
        # Where the mix is known, predictions of one class are no sign of a fault.
        shares = signals.shares(predictions) if mix is None else np.full(2, 0.5)
        home = estimating.Standard(*record.standard)
        trust = estimating.trust(expected.accuracy, shares, home, auc / 100)
        trusted = trust >= self.settings.trust.threshold and not record.has_open_question
        return dataclasses.replace(record, trust=trust, trusted=trusted)
