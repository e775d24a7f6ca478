"""Draws the target's batches a lesson at a time, with labels guessed afresh for each lesson."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from fruda_jax.algorithms import estimating, refine
from fruda_jax.models.network import Model
from fruda_jax.protocol import inference
from fruda_jax.protocol.site import Site
from fruda_jax.runs.records import Post

POOL_SAMPLES = 2048
POOL_SAMPLES_A_CLASS, LARGEST_POOL = 16, 8192
POOL_PADDING = 256
# Guesses first spread far, to name whole clusters, then less, to leave odd samples their own name.
FIRST_REACH, LAST_REACH = 0.93, 0.3
# That takes a third of a hop, up to so many lessons. A small site would else learn by heart the
# coarse labels of this phase, and a longer hop would end worse than a short one.
NAMING_SHARE, MOST_NAMING = 1 / 3, 4
# A model that teaches itself for long drifts, so after this many lessons the teacher stands still.
MOST_SELF_TAUGHT = 48
FAINTEST_ANCHOR = 0.05
FEW_EDGES = 0.07  # the most that a renaming may cost
RIVAL_NEIGHBOURS = 8
FEWEST_NEIGHBOURS = 3  # fewer close into small rings, each of which keeps one name, right or wrong
# Beyond this L1 error at home, classes overlap. Neighbours then spread mistakes, and the anchor
# takes their place. Where classes form clusters, it would only keep the collaborator's mistakes.
CLUSTERED_ERROR = 0.4


class Lesson(NamedTuple):
    samples: np.ndarray  # (steps, batch, ...)
    labels: np.ndarray  # (steps, batch, classes); zero without refinement


def chunks(total: int, size: int) -> list[int]:
    return [min(size, total - start) for start in range(0, total, size)]


def plan(site: Site) -> list[int]:
    """The lessons' lengths, each of whole sync periods."""
    period, batch = site.methods.game.period, site.settings.adapt.batch
    pool = min(max(POOL_SAMPLES, POOL_SAMPLES_A_CLASS * len(site.task.classes)), LARGEST_POOL)
    steps = site.settings.adapt.steps
    return chunks(steps + -steps % period, max(1, round(pool / batch / period)) * period)


def shuffled(rng: np.random.Generator, count: int, steps: int, batch: int) -> np.ndarray:
    """(steps, batch) positions that use each of `count` equally often."""
    return (rng.permutation(max(count, steps * batch))[: steps * batch] % count).reshape(
        steps, batch
    )


def in_rounds(period: int, *arrays: np.ndarray) -> Iterator[Any]:
    return zip(*(array.reshape(-1, period, *array.shape[1:]) for array in arrays), strict=True)


class Teacher:
    def __init__(self, site: Site, source: Post, start: Model, uncertainty_at_home: float) -> None:
        self._site, self._inputs, self._start = site, site.data.inputs, start
        self._model = start
        self._mix = np.array(source.class_mix, np.float32)
        self._slack = np.float32(refine.sampling_slack(self._mix, len(self._inputs)))
        self._naming = min(NAMING_SHARE * len(plan(site)), MOST_NAMING)
        is_clustered, settings = source.error <= CLUSTERED_ERROR, site.settings.refine
        self._neighbours, self._anchor = settings.neighbours * is_clustered, 0.0
        if settings.anchor and not is_clustered:
            here = inference.probabilities(site.network, start, site.probe())
            self._anchor = refine.anchor_weight(uncertainty_at_home, estimating.uncertainty(here))
        self.renames = False  # decided at the first lesson, in the collaborator's own view

    def lesson(self, rng: np.random.Generator, pupil: Model, steps: int, index: int) -> Lesson:
        pool, order = self._draw(rng, steps)
        if index < MOST_SELF_TAUGHT:
            self._model = jax.device_get(pupil)
        if not self._site.settings.refine.enabled:
            return Lesson(pool[order], np.zeros((*order.shape, len(self._mix)), np.float32))
        labels = np.asarray(self._guess(*self._see(self._model, pool), index))[: len(pool)]
        if self._anchor > FAINTEST_ANCHOR:
            first = inference.probabilities(self._site.network, self._start, pool)
            labels = labels + self._anchor * (first - labels)
        return Lesson(pool[order], labels[order])

    def _guess(self, seen: refine.Pool, neighbours: int, index: int) -> jax.Array:
        settings = self._site.settings.refine
        deciding = index == 0 and self._site.methods.may_rename and neighbours
        if deciding or (self.renames and index < self._naming):
            labels, cost = refine.renaming(seen, self._mix, FIRST_REACH, neighbours)
            self.renames = self.renames or bool(cost < FEW_EDGES)
            if self.renames:
                return labels
        reach = np.float32(np.interp(index, [0, self._naming], [FIRST_REACH, LAST_REACH]))
        return refine.guess(seen, self._mix, self._slack, reach, neighbours, settings.balance)

    def _draw(self, rng: np.random.Generator, steps: int) -> tuple[np.ndarray, np.ndarray]:
        batch = self._site.settings.adapt.batch
        pool = self._inputs.subset(rng, max(steps * batch, POOL_SAMPLES))
        return pool[np.arange(len(pool))], shuffled(rng, len(pool), steps, batch)

    def _see(self, model: Model, samples: np.ndarray) -> tuple[refine.Pool, int]:
        """The samples as the model sees them, and the size of a neighbourhood."""
        features, probabilities = inference.infer(self._site.network, model, samples)
        return _padded(features, probabilities, self._neighbours)


def rival_naming(
    features: np.ndarray, probabilities: np.ndarray, mix: np.ndarray
) -> tuple[np.ndarray, float]:
    """The samples' classes, were they in this mix, and what that costs in cut edges."""
    pool, neighbours = _padded(features, probabilities, RIVAL_NEIGHBOURS)
    if not neighbours:
        return probabilities.argmax(axis=1), np.inf
    labels, cost = refine.renaming(pool, np.float32(mix), FIRST_REACH, neighbours)
    return np.asarray(labels)[: len(features)].argmax(axis=1), float(cost)


def _padded(features: np.ndarray, probabilities: np.ndarray, most: int) -> tuple[refine.Pool, int]:
    count, classes = probabilities.shape
    rows = np.arange(count + -count % POOL_PADDING)
    pool: Any = features[rows % count], probabilities[rows % count], np.float32(rows < count)
    # A class's samples must well outnumber a neighbourhood, or other classes swamp it.
    room = count // (4 * classes)
    return refine.Pool(*pool), min(most, room) if room >= FEWEST_NEIGHBOURS else 0
