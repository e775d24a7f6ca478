"""Teaches a site's regressor with a few labels, or with their known mean."""

import dataclasses

import numpy as np

from fruda_jax.algorithms.estimation import error_estimates
from fruda_jax.algorithms.pooling import own_labels
from fruda_jax.algorithms.training import regressors
from fruda_jax.data.continuous import fenced
from fruda_jax.models import columns
from fruda_jax.models.label_scale import LabelScale
from fruda_jax.protocol import inference
from fruda_jax.runtime import seeds
from fruda_jax.runtime.errors import UserError
from fruda_jax.teaching import linear_correction
from fruda_jax.teaching.file_labels import FileLabels, summary
from fruda_jax.teaching.learner import ActiveLearner, Labels, Taught

MOST_LEARNT = 2**14  # the most labels that a correction is fitted to
# How far a given mean may lie from the predicted one, in standard deviations of the source's
# labels.
FURTHEST_MEAN = 10.0
BY_OFFSET = 0.5  # the share of a site's excess squared error that a known mean removes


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
        origin = self.network.label_origin
        mean = None if labels.mean is None else labels.mean - origin
        if mean is not None:
            if not labels.given:
                self._require_plausible(mean, unlabelled)
            classifier = linear_correction.to_mean(classifier, unlabelled, mean)
            scale = LabelScale.of(classifier)
            error = np.sqrt(scale.error**2 - BY_OFFSET * max(0.0, scale.error**2 - source.error**2))
            classifier = scale._replace(error=error).into(classifier)
        if labels.given:
            rows = np.array(sorted(labels.given))[:: 1 + len(labels.given) // MOST_LEARNT]
            values = np.array([labels.given[row] for row in rows.tolist()], float) - origin
            classifier = linear_correction.corrected(
                classifier, unlabelled, self.infer(rows)[0], values
            )
        if labels.given and mean is not None:
            classifier = linear_correction.to_mean(classifier, unlabelled, mean)

        scale = LabelScale.of(classifier)
        trust = error_estimates.trust(scale.error, source)
        record = dataclasses.replace(
            self.record.with_trust(trust, self.settings.trust.threshold),
            error=2 * scale.error,
            expected_rmse=scale.rmse(regressors.scores_of(classifier, unlabelled)),
        )
        return Taught(self.model._replace(classifier=classifier), record, labels, None)

    def _join(self, file_labels: FileLabels, labels: Labels) -> Taught:
        rows, origin = file_labels.rows(labels.given), self.network.label_origin
        data = file_labels.labelled(labels.given, self.infer(rows)[0])
        if not np.ptp(data.labels):
            return self._learn(labels)
        data, inputs = data._replace(labels=data.labels - origin), self.samples[rows]
        forms = columns.bent(inputs, 0), columns.straight(inputs, self.model.classifier)
        features = (inference.infer(self.network, form, inputs)[0] for form in forms)
        rng = seeds.generator(self.settings.seed, "member")
        own = regressors.best_regressor(
            rng, next(features), next(features), data.labels, data.groups, data.weights
        )
        choice = own_labels.of_numbers(self.model.classifier, data, own)
        classifier, _, losses = choice.candidates[choice.name]
        model = forms[own.is_straight] if choice.name == own_labels.OWN else self.model
        learner = dataclasses.replace(self, model=model._replace(classifier=classifier))
        if labels.mean is not None:
            classifier = linear_correction.to_mean(
                classifier, learner._seen()[0], labels.mean - origin
            )

        joined = summary(choice, data, "rmse")
        rmse = joined["rmse"][choice.name]
        error = rmse / fenced(data.labels).std()
        trust = error_estimates.trust_at_source(error, len(losses))
        record = self.record.with_trust(trust, self.settings.trust.threshold)
        record = dataclasses.replace(
            record, error=2 * error, expected_rmse=rmse, source_score=[error, trust], joined=joined
        )
        return Taught(model._replace(classifier=classifier), record, labels, None)

    def _require_plausible(self, mean: float, unlabelled: np.ndarray) -> None:
        """Refuses a mean that is far from the model's mean prediction.

        A mean only shifts the model, which is wrong if the labels are in another unit.
        """
        scale, origin = LabelScale.of(self.model.classifier), self.network.label_origin
        found = scale.values(regressors.scores_of(self.model.classifier, unlabelled)).mean()
        spread = scale._replace(error=1.0).rmse(scale.scores(np.array([found])))
        if abs(mean - found) > FURTHEST_MEAN * spread:
            raise UserError(
                f"the mean is {mean + origin:.12g}, but the model's mean prediction is "
                f"{found + origin:.4g}, and the source's labels vary by {spread:.2g}. Check that "
                "the mean is in the unit of the source's labels. If it is, give it together with "
                "a few labels, for the samples that `ask` lists. Those labels show whether the "
                "scale is the same."
            )
