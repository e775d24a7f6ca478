"""One model of a table, whose output is shared among the table's columns."""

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
    """Its output is a log odds; or, where the labels are numbers, the value in their unit."""

    task: Task
    network: Network
    model: Model
    contrast: np.ndarray  # of the logits: 1 for the class, and -1 for the one it is compared with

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
        """From scores that are counted from the reference's."""
        scores = np.asarray(self.reference_score + scores)
        if "label" not in self.model.classifier:
            return scores
        return self.task.label_origin + LabelScale.of(self.model.classifier).values(scores)

    def by_input(self, rows: np.ndarray) -> np.ndarray:
        """(rows, inputs): each one's share of the score, counted from the reference's."""
        if self.network.has_closed_form:  # its features are the inputs, each bent by itself
            features = self._features(rows), self._features(self.reference[None])[0]
            return attribution.through_classifier(self.model.classifier, *features, self.contrast)
        fixed = {"reference": self.reference, "contrast": self.contrast.astype(np.float32)}
        shares = partial(attribution.through_network, self.network, self.model, **fixed)
        return inference.in_batches(lambda batch: [shares(batch)], rows)[0].astype(float)

    def contributions(self, rows: np.ndarray) -> np.ndarray:
        """(rows, columns). With the reference's output, a row's add up to its own."""
        by_input, places = self.by_input(rows), inputs.places(self.task)
        width = len(self.reference) - len(self.task.marked_gaps)
        for at, name in enumerate(self.task.marked_gaps, width):
            by_input[:, places[name].start] += by_input[:, at]
        shares = np.add.reduceat(
            by_input[:, :width], [own.start for own in places.values()], axis=1
        )
        # Skewed labels are bent, and so a row's shares are stretched alike.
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
