"""What a site does with a few labels of its own that are numbers, or with their known mean."""

import dataclasses

import numpy as np

from fruda_jax.algorithms.estimation import error_estimates
from fruda_jax.algorithms.training import regressors
from fruda_jax.models.label_scale import LabelScale
from fruda_jax.teaching import linear_correction
from fruda_jax.teaching.learner import ActiveLearner, Labels, Taught

MOST_LEARNT = 2**14  # labels
BY_OFFSET = 0.5  # of the squared error that a site adds: the part that a known mean removes


class NumberLearner(ActiveLearner):
    def _most_informative(self, known: np.ndarray, count: int) -> np.ndarray:
        rows = self._pool(known)
        features, places = self.infer(rows)[0], np.searchsorted(rows, known)
        return rows[
            linear_correction.most_informative(self.model.classifier, features, places, count)
        ]

    def _learn(self, labels: Labels) -> Taught:
        classifier, unlabelled = self.model.classifier, self._seen()[0]
        source = error_estimates.SourceError(*self.record.source_score)
        if labels.mean is not None:
            scale = LabelScale.of(
                classifier := linear_correction.to_mean(classifier, unlabelled, labels.mean)
            )
            error = np.sqrt(scale.error**2 - BY_OFFSET * max(0.0, scale.error**2 - source.error**2))
            classifier = scale._replace(error=error).into(classifier)
        if labels.given:
            rows = np.array(sorted(labels.given))[:: 1 + len(labels.given) // MOST_LEARNT]
            values = np.array([labels.given[row] for row in rows.tolist()], float)
            classifier = linear_correction.corrected(
                classifier, unlabelled, self.infer(rows)[0], values
            )
        if labels.given and labels.mean is not None:
            classifier = linear_correction.to_mean(classifier, unlabelled, labels.mean)

        scale = LabelScale.of(classifier)
        trust = error_estimates.trust(scale.error, source)
        record = dataclasses.replace(
            self.record.with_trust(trust, self.settings.trust.threshold),
            error=2 * scale.error,
            expected_rmse=scale.rmse(regressors.scores_of(classifier, unlabelled)),
        )
        return Taught(self.model._replace(classifier=classifier), record, labels, None)
