"""What a site does with a few labels of its own, top to bottom. docs/teaching.md has the method.

Both steps begin from the model that the run left, whatever has been taught since.
"""

import dataclasses
import logging
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from fruda_jax import seeds
from fruda_jax.algorithms import asking, correcting, estimating, fitting, narrowing, settling
from fruda_jax.algorithms.likeness import Likeness
from fruda_jax.algorithms.pool import Pool, padded
from fruda_jax.config.schema import Settings
from fruda_jax.data.domain import Samples
from fruda_jax.data.rows import Subset
from fruda_jax.models.network import Model, Network
from fruda_jax.protocol import inference
from fruda_jax.runs.records import Record

POOL_SAMPLES = 2048
MOST_SPREAD = 512  # further labels count only for their own samples, and are asked for at random
ANCHORS = 20
CLUSTERS = 0.2  # the weight of the site's clusters, where they settle the corrected guesses
LABELS_SHARE, PENALTY, STEPS = 0.1, 0.03, 100  # of the last fit
UNASKED = "%d labels are not answers to `ask`, and only those can narrow the range."
PICKED = (
    "%d labels look picked: all of one class, mistakes, or unlike the other samples. They were "
    "used with caution, and the range is wide. Answering `ask` will tell more."
)
log = logging.getLogger("fruda_jax")


class Labels(NamedTuple):
    classes: dict[int, int]  # by row
    asked: list[int]  # the rows of the sheets that they answer, with those left open


class Taught(NamedTuple):
    model: Model
    record: Record
    labels: Labels


class _Survey(NamedTuple):
    rows: np.ndarray  # in rising order
    features: np.ndarray
    probabilities: np.ndarray
    likeness: Likeness


@jax.jit
def _settled(pool: Pool, guesses: np.ndarray) -> jax.Array:
    return settling.settle(settling.components(pool), jax.numpy.asarray(guesses), CLUSTERS)


@dataclass(frozen=True)
class Pupil:
    settings: Settings
    network: Network
    model: Model
    record: Record
    samples: Samples
    training: int  # the first so many samples may be asked for
    surveys: dict[bytes, _Survey] = dataclasses.field(default_factory=dict)

    def ask(self, count: int, earlier: Labels) -> np.ndarray:
        """A shorter list is the start of a longer one."""
        known = self._foremost(earlier)
        survey = self._survey(known)
        places = np.searchsorted(survey.rows, known)
        telling = asking.most_telling(
            survey.likeness, survey.probabilities, places, min(count, MOST_SPREAD)
        )
        chosen, rest = survey.rows[telling], self._shuffled()
        rest = rest[~np.isin(rest, [*chosen, *earlier.classes])]
        return np.concatenate([chosen[~np.isin(chosen, list(earlier.classes))], rest])[:count]

    def learn(self, given: dict[int, int], earlier: Labels) -> Taught:
        """A new label of a sample takes the place of its earlier one."""
        labels = Labels(earlier.classes | given, earlier.asked + self._sheet(given, earlier))
        rows = self._foremost(labels)
        survey, classes = self._survey(rows), np.array([labels.classes[row] for row in rows])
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
        model, predictions = self._distilled(survey, corrected.probabilities, labels)

        left_out, after = corrected.left_out[: len(rows)], predictions.argmax(axis=1)
        evidence = narrowing.Evidence(
            confidence=predictions.max(axis=1).mean(),
            support=corrected.probabilities[np.arange(len(after)), after].mean(),
            changed=np.mean(after != before.argmax(axis=1)),
            surplus=(left_out.argmax(axis=1) == classes) - left_out.max(axis=1),
            was_right=was_right,
            asked=asked,
            answered=len(labels.classes.keys() & labels.asked) / max(len(labels.asked), 1),
            picked=picked,
        )
        expected = narrowing.narrowed(self._expected_untaught(before), evidence)
        return Taught(model, self._recorded(expected, after), labels)

    def _shuffled(self) -> np.ndarray:
        return seeds.generator(self.settings.seed, "teach").permutation(self.training)

    def _foremost(self, labels: Labels) -> np.ndarray:
        """The labelled rows that speak for others: the asked ones first."""
        rng = seeds.generator(self.settings.seed, "labels")
        rows = rng.permutation(np.array(sorted(labels.classes), int))
        return rows[np.argsort(~np.isin(rows, labels.asked), kind="stable")][:MOST_SPREAD]

    def _survey(self, labelled: np.ndarray) -> _Survey:
        rows = np.union1d(self._shuffled()[:POOL_SAMPLES], labelled)
        if rows.tobytes() not in self.surveys:
            seen = inference.infer(self.network, self.model, Subset(self.samples, rows))
            self.surveys[rows.tobytes()] = _Survey(rows, seen[0], seen[1], Likeness.of(*seen))
        return self.surveys[rows.tobytes()]

    def _sheet(self, given: dict[int, int], earlier: Labels) -> list[int]:
        """Asks again, to see whether the new labels are answers."""
        new = np.array(list(given.keys() - earlier.classes.keys() - set(earlier.asked)), int)
        sheet = asking.sheet_of(self.ask(3 * len(new), earlier), new) if len(new) else new
        return sheet[~np.isin(sheet, earlier.asked)].tolist()

    def _distilled(
        self, survey: _Survey, guesses: np.ndarray, labels: Labels
    ) -> tuple[Model, np.ndarray]:
        """A model of the usual shape that has learnt the guesses, and its predictions for them."""
        rows, classes = np.array(sorted(labels.classes.items())).T
        features = inference.infer(self.network, self.model, Subset(self.samples, rows))[0]
        weight = max(1, LABELS_SHARE * len(guesses) / len(rows))
        unlabelled = ~np.isin(survey.rows, rows)[:, None]
        seen = Pool.of(survey.features)
        guesses = np.asarray(_settled(seen, padded(guesses, len(seen.real))))[: len(guesses)]
        truth = weight * np.eye(self.network.classes, dtype=np.float32)[classes]
        pool = Pool.of(np.concatenate([survey.features, features]))
        goals = padded(np.concatenate([guesses * unlabelled, truth]), len(pool.real))
        start = self.model.classifier
        classifier = jax.device_get(fitting.fit(start, start, pool, goals, PENALTY, STEPS))
        after = np.asarray(fitting.predict(classifier, pool))[: len(guesses)]
        return self.model._replace(classifier=classifier), after

    def _expected_untaught(self, probabilities: np.ndarray) -> narrowing.Expected:
        accuracy, span = self.record.expected_accuracy, self.record.expected_range
        if accuracy is None or span is None:  # version 0.1 made no estimate
            chance = 1 / self.network.classes
            return narrowing.Expected((probabilities.max(axis=1).mean() + chance) / 2, chance, 1)
        return narrowing.Expected(accuracy / 100, span[0] / 100, span[1] / 100)

    def _recorded(self, expected: narrowing.Expected, predicted: np.ndarray) -> Record:
        accuracy, *span = (round(100 * float(share), 2) for share in expected)
        record = dataclasses.replace(self.record, expected_accuracy=accuracy, expected_range=span)
        if not record.standard:  # version 0.1 kept none
            return record
        mix, home = np.bincount(predicted) / len(predicted), estimating.Standard(*record.standard)
        trust = estimating.trust(expected.accuracy, mix, home)
        trusted = trust >= self.settings.trust.threshold and not record.has_open_question
        return dataclasses.replace(record, trust=trust, trusted=trusted)
