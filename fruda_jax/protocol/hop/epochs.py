"""Draws the target's batches an epoch at a time, with fresh pseudo-labels for each."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fruda_jax.algorithms.estimation import indicators
from fruda_jax.algorithms.self_training import pseudo_labels
from fruda_jax.models.network import Model
from fruda_jax.protocol import inference
from fruda_jax.protocol.peers import Peers
from fruda_jax.protocol.site import Site
from fruda_jax.protocol.splits import Unlabelled
from fruda_jax.protocol.training import Draw

# An epoch's neighbour graph needs several samples of each class, and costs their count squared.
EPOCH_SAMPLES = 2048
EPOCH_SAMPLES_A_CLASS, LARGEST_EPOCH = 16, 8192
# Sample counts are rounded up to a multiple of this, so that sites of similar sizes share a
# compiled program.
PADDING = 256
# The reach of label propagation. Pseudo-labels first spread far, to name whole clusters, and then
# less, so that unusual samples keep their own class.
FIRST_REACH, LAST_REACH = 0.93, 0.3
# The reach falls over a third of a hop, but over at most MOST_NAMING epochs. Otherwise a small site
# would memorise the coarse labels of this phase, and a longer hop would end worse than a short one.
NAMING_SHARE, MOST_NAMING = 1 / 3, 4
# Long self-training drifts, so the teacher is frozen after this many epochs.
MOST_SELF_TAUGHT = 48
# An anchor of lower weight is not worth the pass through the collaborator's model.
FAINTEST_ANCHOR = 0.05
FEW_EDGES = 0.07  # the most that a renaming of clusters may cost, in cut edges of the graph
# The neighbourhood size for `rival_naming`. It is the same at every site, so that the costs of
# rival namings can be compared.
RIVAL_NEIGHBOURS = 8
# With fewer neighbours the graph closes into small rings, each of which keeps one label, right or
# wrong.
FEWEST_NEIGHBOURS = 3
# Beyond this L1 error at the source, classes overlap. Neighbours then spread mistakes, so the
# anchor (the collaborator's own predictions) takes their place. Where classes form clusters, the
# anchor would only keep the collaborator's mistakes.
CLUSTERED_ERROR = 0.4


def chunks(total: int, size: int) -> list[int]:
    return [min(size, total - start) for start in range(0, total, size)]


def plan(site: Site) -> list[int]:
    """The number of steps in each epoch of a hop, always a whole number of sync periods."""
    period, batch = site.methods.game.period, site.settings.adapt.batch
    drawn = min(max(EPOCH_SAMPLES, EPOCH_SAMPLES_A_CLASS * len(site.task.classes)), LARGEST_EPOCH)
    steps = site.settings.adapt.steps
    return chunks(steps + -steps % period, max(1, round(drawn / batch / period)) * period)


def shuffled(rng: np.random.Generator, count: int, steps: int, batch: int) -> np.ndarray:
    """Shuffled indices of shape (steps, batch) that use each of `count` samples equally often."""
    return (rng.permutation(max(count, steps * batch))[: steps * batch] % count).reshape(
        steps, batch
    )


def draw(site: Site, rng: np.random.Generator, steps: int) -> tuple[Unlabelled, np.ndarray]:
    """An epoch's samples, and the positions among them of each step's batch."""
    batch = site.settings.adapt.batch
    drawn = site.data.inputs.subset(rng, max(steps * batch, EPOCH_SAMPLES))
    return drawn, shuffled(rng, len(drawn), steps, batch)


class Teacher:
    def __init__(self, site: Site, peers: Peers, collaborator: str, start: Model) -> None:
        source, at_source = peers.origin(collaborator), peers.current(collaborator).uncertainty
        self._site, self._start, self._model = site, start, start
        self._prior = np.array(source.class_prior, np.float32)
        self._slack = np.float32(pseudo_labels.sampling_slack(self._prior, len(site.data.inputs)))
        self._naming = min(NAMING_SHARE * len(plan(site)), MOST_NAMING)
        is_clustered, settings = source.error <= CLUSTERED_ERROR, site.settings.refine
        self._neighbours, self._anchor = settings.neighbours * is_clustered, 0.0
        if settings.anchor and not is_clustered:
            here = inference.probabilities(site.network, start, site.probe())
            self._anchor = pseudo_labels.anchor_weight(at_source, indicators.uncertainty(here))
        self.renames = False  # decided at the first epoch, on the collaborator's own features

    @property
    def held(self) -> tuple[Model, Any]:
        """The state that the teacher carries from one epoch to the next."""
        return self._model, self.renames

    @held.setter
    def held(self, held: tuple[Model, Any]) -> None:
        self._model, self.renames = held[0], bool(held[1])

    def epoch(self, rng: np.random.Generator, student: Model, steps: int, index: int) -> Draw:
        drawn, order = draw(self._site, rng, steps)
        if not self._site.settings.refine.enabled:
            return Draw(drawn.rows[order], np.zeros((*order.shape, len(self._prior)), np.float32))
        return Draw(drawn.rows[order], self.labels(student, drawn, index)[order])

    def labels(self, student: Model, drawn: Unlabelled, index: int) -> np.ndarray:
        """The pseudo-labels of the samples of the epoch with this index."""
        if index < MOST_SELF_TAUGHT:
            self._model = jax.tree.map(jnp.copy, student)  # the next step reuses its buffers
        labels = np.asarray(self._guess(*self._see(self._model, drawn), index))[: len(drawn)]
        if self._anchor > FAINTEST_ANCHOR:
            first = inference.probabilities(self._site.network, self._start, drawn)
            labels = labels + self._anchor * (first - labels)
        return labels

    def _guess(self, seen: pseudo_labels.Predictions, neighbours: int, index: int) -> jax.Array:
        settings = self._site.settings.refine
        deciding = index == 0 and self._site.methods.may_rename and neighbours
        if deciding or (self.renames and index < self._naming):
            labels, cost = pseudo_labels.renaming(seen, self._prior, FIRST_REACH, neighbours)
            self.renames = self.renames or bool(cost < FEW_EDGES)
            if self.renames:
                return labels
        reach = np.float32(np.interp(index, [0, self._naming], [FIRST_REACH, LAST_REACH]))
        return pseudo_labels.guess(
            seen, self._prior, self._slack, reach, neighbours, settings.balance
        )

    def _see(self, model: Model, samples: Unlabelled) -> tuple[pseudo_labels.Predictions, int]:
        """The samples' padded features and probabilities, and the size of a neighbourhood."""
        features, probabilities = inference.infer(self._site.network, model, samples)
        return _padded(features, probabilities, self._neighbours)


def rival_naming(
    features: np.ndarray, probabilities: np.ndarray, prior: np.ndarray
) -> tuple[np.ndarray, float]:
    """The samples' classes when balanced to this class prior, and the cost of that in cut edges."""
    drawn, neighbours = _padded(features, probabilities, RIVAL_NEIGHBOURS)
    if not neighbours:
        return probabilities.argmax(axis=1), np.inf
    labels, cost = pseudo_labels.renaming(drawn, np.float32(prior), FIRST_REACH, neighbours)
    return np.asarray(labels)[: len(features)].argmax(axis=1), float(cost)


def _padded(
    features: np.ndarray, probabilities: np.ndarray, most: int
) -> tuple[pseudo_labels.Predictions, int]:
    count, classes = probabilities.shape
    rows = np.arange(count + -count % PADDING)
    drawn: Any = features[rows % count], probabilities[rows % count], np.float32(rows < count)
    # A class's samples must well outnumber a neighbourhood, or other classes swamp it.
    room = count // (4 * classes)
    return pseudo_labels.Predictions(*drawn), min(most, room) if room >= FEWEST_NEIGHBOURS else 0
