"""What a site does with a few labels of its own that are numbers, or with their known mean."""

import dataclasses

import numpy as np

from fruda_jax.algorithms.regression import correcting, fitting, moving
from fruda_jax.models.label_scale import LabelScale
from fruda_jax.protocol.pupil import Labels, Pupil, Taught

MOST_LEARNT = 2**14  # labels
BY_OFFSET = 0.5  # of the squared error that a site adds: the part that a known mean removes


class NumberPupil(Pupil):
    def _most_telling(self, known: np.ndarray, count: int) -> np.ndarray:
        rows = self._pool(known)
        features, places = self._infer(rows)[0], np.searchsorted(rows, known)
        return rows[correcting.most_telling(self.model.classifier, features, places, count)]

    def _learn(self, labels: Labels) -> Taught:
        classifier, pool = self.model.classifier, self._seen()[0]
        home = moving.Standard(*self.record.standard)
        if labels.mean is not None:
            scale = LabelScale.of(classifier := correcting.to_mean(classifier, pool, labels.mean))
            error = np.sqrt(scale.error**2 - BY_OFFSET * max(0.0, scale.error**2 - home.error**2))
            classifier = scale._replace(error=error).into(classifier)
        if labels.given:
            rows = np.array(sorted(labels.given))[:: 1 + len(labels.given) // MOST_LEARNT]
            values = np.array([labels.given[row] for row in rows.tolist()], float)
            classifier = correcting.corrected(classifier, pool, self._infer(rows)[0], values)
        if labels.given and labels.mean is not None:
            classifier = correcting.to_mean(classifier, pool, labels.mean)

        scale = LabelScale.of(classifier)
        trust = moving.trust(scale.error, home)
        record = dataclasses.replace(
            self.record,
            error=2 * scale.error,
            expected_rmse=scale.rmse(fitting.scores_of(classifier, pool)),
            trust=trust,
            trusted=trust >= self.settings.trust.threshold and not self.record.has_open_question,
        )
        return Taught(self.model._replace(classifier=classifier), record, labels, None)
