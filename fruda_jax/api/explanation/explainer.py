"""Attributes the output of a table's model to the table's columns."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from fruda_jax.algorithms import attribution
from fruda_jax.data.columns import gaps
from fruda_jax.data.comparison import inputs
from fruda_jax.data.domain import Task
from fruda_jax.models.label_scale import LabelScale
from fruda_jax.models.network import Model, Network, classify
from fruda_jax.protocol import inference


@dataclass(frozen=True)
class Explainer:
    """Attributes one model's output to columns, relative to a reference row.

    The output is a log odds, or for regression the value in the labels' unit.
    """

    task: Task
    network: Network
    model: Model
    # Weights on the logits: 1 for the class, and -1 for the one it is compared with.
    contrast: np.ndarray

    @property
    def is_linear(self) -> bool:
        """Whether each column acts by itself, so that an odds ratio holds for every row."""
        return self.network.has_closed_form and "hidden" not in self.model.classifier

    @cached_property
    def reference(self) -> np.ndarray:
        """The row from which contributions are counted: the site's mean, with no missing value."""
        width = inputs.as_read(self.task).shape[0]
        means = np.array(self.task.preprocessing["fills"][:width], np.float32)[None]
        return gaps.filled_rows(inputs.with_marks(means, self.task), self.task)[0]

    @cached_property
    def reference_score(self) -> float:
        features = self._features(self.reference[None])
        return float(classify(self.model.classifier, features, np)[0] @ self.contrast)

    def output(self, scores: np.ndarray | float) -> np.ndarray:
        """The model's output for scores that are given relative to the reference row's score."""
        scores = np.asarray(self.reference_score + scores)
        if "label" not in self.model.classifier:
            return scores
        return self.task.label_origin + LabelScale.of(self.model.classifier).values(scores)

    def by_input(self, rows: np.ndarray) -> np.ndarray:
        """Each input's contribution to the score, relative to the reference row: (rows, inputs)."""
        if self.network.has_closed_form:  # each feature is a transform of one input alone
            features = self._features(rows), self._features(self.reference[None])[0]
            return attribution.through_classifier(self.model.classifier, *features, self.contrast)
        fixed = {"reference": self.reference, "contrast": self.contrast.astype(np.float32)}
        shares = partial(attribution.through_network, self.network, self.model, **fixed)
        return inference.in_batches(lambda batch: [shares(batch)], rows)[0].astype(float)

    def contributions(self, rows: np.ndarray) -> np.ndarray:
        """Each column's contribution to the output, with the shape (rows, columns).

        A row's contributions and the reference row's output add up to that row's output.
        """
        by_input, places = self.by_input(rows), inputs.places(self.task)
        for name, at in self.task.indicator_places.items():
            by_input[:, places[name].start] += by_input[:, at]
        shares = np.add.reduceat(
            by_input[:, : self.task.width_as_read], [own.start for own in places.values()], axis=1
        )
        # With skewed labels the output is not linear in the score, so a row's contributions are all
        # scaled by one factor.
        scores = shares.sum(axis=1)
        scores = np.where(np.abs(scores) > 1e-6, scores, 1e-6)
        return shares * ((self.output(scores) - self.output(0.0)) / scores)[:, None]

    def importances(self, rows: np.ndarray) -> np.ndarray:
        """Each column's share, in %, of how far the contributions vary among these rows."""
        shares = self.contributions(rows)
        sizes = np.abs(shares - shares.mean(axis=0)).mean(axis=0)
        return 100 * sizes / (sizes.sum() or 1)

    def _features(self, rows: np.ndarray) -> np.ndarray:
        return inference.infer(self.network, self.model, rows)[0].astype(float)
