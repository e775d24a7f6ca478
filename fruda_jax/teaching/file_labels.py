"""A site whose files hold many labels joins the pool as one more member."""

from typing import Any, NamedTuple

import numpy as np

from fruda_jax.algorithms.pooling import own_labels
from fruda_jax.algorithms.pooling.own_labels import Choice
from fruda_jax.data.annotations import normalised
from fruda_jax.protocol.site import Site
from fruda_jax.protocol.splits import Labelled
from fruda_jax.runs.records import Record

FEWEST_LABELS = 16  # with fewer, cross-validation tells nothing, and labels only correct the model
MOST_LABELS = 2**14


class FileLabels(NamedTuple):
    """The labels in the site's files, which are taken to be typical of it."""

    data: Labelled

    @classmethod
    def of(cls, site: Site, record: Record, may_pool: bool) -> "FileLabels | None":
        """The site's labels, if they qualify it as a member of the pool; otherwise None.

        There must be enough of them, and either the site's model is a pool's, or most of its
        samples have a label.
        """
        data = site.data.training
        is_typical = 2 * (len(data.labels) + len(data.censored)) > len(site.data.inputs)
        is_pooled = any(share.weight for share in record.pool)
        is_enough = len(data.labels) >= (FEWEST_LABELS if is_pooled else 4 * FEWEST_LABELS)
        return cls(data) if may_pool and is_enough and (is_pooled or is_typical) else None

    def is_among(self, given: dict[int, Any]) -> bool:
        return given.keys() >= {*self.data.inputs.rows.tolist()}

    def rows(self, given: dict[int, Any]) -> np.ndarray:
        """The labelled rows: those of the files in their random order, then any others taught."""
        own = self.data.inputs.rows[:MOST_LABELS]
        return np.append(own, np.setdiff1d([*given], self.data.inputs.rows)).astype(int)

    def labelled(self, given: dict[int, Any], features: np.ndarray) -> own_labels.LabelledRows:
        """The labelled data to fit on. `features` are those of `self.rows(given)`."""
        rows, own = self.rows(given), self.data.first(MOST_LABELS)
        more, weights, groups = len(rows) - len(own.labels), own.weights, own.groups
        weights = None if weights is None else normalised(np.append(weights, np.ones(more)))
        groups = None if groups is None else np.append(groups, -1 - np.arange(more))
        return own_labels.LabelledRows(
            features, np.array([given[row] for row in rows.tolist()]), weights, groups
        )


def summary(choice: Choice, data: own_labels.LabelledRows, figure: str) -> dict[str, Any]:
    """The entry `joined` of results.json. The `figure` is "log_loss" or "rmse"."""
    losses = {
        name: float(np.average(own.losses, weights=data.sizes[: len(own.losses)]))
        for name, own in choice.candidates.items()
    }
    shown = {
        name: float(f"{loss**0.5 if figure == 'rmse' else loss:.4g}")
        for name, loss in losses.items()
    }
    return {
        "model": choice.name,
        "helped": choice.has_helped,
        "labels": len(data.labels),
        figure: shown,
    }
