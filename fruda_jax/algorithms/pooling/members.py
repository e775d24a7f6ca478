"""Rewrites a site's model and profile for the inputs, scales and classes that a pool has in common.

Sites that made their packets apart transform and standardise each column in their own way. Over the
values that a column takes, one such scale is nearly a linear function of another.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fruda_jax.algorithms.alignment.profile import Profile
from fruda_jax.data.classes import class_finder, name_key
from fruda_jax.data.columns.scaling import TAIL, standardised
from fruda_jax.data.comparison import inputs
from fruda_jax.data.domain import Task
from fruda_jax.data.layout.names import finder
from fruda_jax.models.network import Model, Tree

# Two scales are compared at these standard deviations from a member's mean. Beside a site's rows
# the points count as one row each, and so settle only a column that hardly varies there.
POINTS = np.array([-1.3, -0.5, 0.0, 0.5, 1.3])
# A column whose means at two sites lie this many standard deviations apart is taken to have another
# unit.
OTHER_UNIT = 4.0


class Given(NamedTuple):
    """A labelled site's model, as its packet has it."""

    task: Task
    model: Model
    profile: Profile


class Member(NamedTuple):
    """A labelled site's model and profile, in the pool's common inputs, scales and classes.

    An input or class that the site lacks is 0, and is marked in `slopes` or `has_class`.
    """

    classifier: Tree
    profile: Profile
    # (width,): the slope of the member's features on the common ones; 0 for an input that it lacks.
    slopes: np.ndarray
    has_class: np.ndarray  # (classes,)


def common_encoder(task: Task, given: Sequence[Given]) -> Tree:
    """Returns the first member's encoder.

    A column that was constant at the first member takes another member's scale.
    """
    table = _scales(given[0].model.encoder)
    for other in given[1:]:
        if table[2].all():
            break
        theirs, ours = _shared_inputs(other.task, task)
        is_lacking = table[2, ours] == 0
        table[:, ours[is_lacking]] = _scales(other.model.encoder)[:, theirs[is_lacking]]
    *scales, gain, shift = table.astype(np.float32)
    return {"columns": {"scales": np.array(scales)}, "params": {"gain": gain, "shift": shift}}


def member_of(own: Given, first: Given, encoder: Tree, rows: np.ndarray) -> Member:
    """Rewrites a site's model and profile for the `first` member's task and the common `encoder`.

    `rows` are inputs at the site that pools, and may be empty.
    """
    theirs, ours = _shared_inputs(own.task, first.task)
    scales, common = _scales(own.model.encoder)[:, theirs], _scales(encoder)[:, ours]
    whole = _moments(own.profile)
    mean, spread = (part[theirs] for part in whole)

    points = _decoded(mean + spread * POINTS[:, None], scales)
    is_flag = _flags(own.task)[theirs]
    points[:, is_flag] = (POINTS > 0)[:, None]
    values = np.vstack([points, rows[:, ours]])
    slope, offset = _line(_encoded(values, common), _encoded(values, scales))
    if first.task.frontend == "table":  # a column in another unit is matched by its moments
        there = _encoded(points, common)
        usual, usual_spread = (part[ours] for part in _moments(first.profile))
        reach = OTHER_UNIT * np.maximum(there.std(axis=0), np.maximum(usual_spread, 1))
        is_apart = (np.abs(there.mean(axis=0) - usual) > reach) & (usual_spread > 0.5)
        is_apart &= ~is_flag
        slope = np.where(is_apart, spread / usual_spread.clip(0.5), slope)
        offset = np.where(is_apart, mean - slope * usual, offset)

    is_used = slope > 1e-6
    line = _Line(
        theirs[is_used], ours[is_used], slope[is_used], offset[is_used], first.task.shape[0]
    )
    places = _shared_classes(own, first.task)
    classifier = _classifier(own.model.classifier, line, whole[0], places)
    return Member(
        classifier,
        _profile(own.profile, line, places),
        line.placed(line.slope),
        places.sum(axis=0) > 0,
    )


def features_of(rows: np.ndarray, encoder: Tree) -> np.ndarray:
    return _encoded(rows.astype(float), _scales(encoder))


class _Line(NamedTuple):
    """Linear maps from the common features to a member's, one for each input that both have.

    `theirs` and `ours` hold the inputs' positions, and their feature = slope * ours + offset.
    """

    theirs: np.ndarray
    ours: np.ndarray
    slope: np.ndarray
    offset: np.ndarray
    width: int

    def placed(self, values: np.ndarray) -> np.ndarray:
        """Scatters values from (..., shared inputs) to (..., common inputs), with 0 elsewhere."""
        whole = np.zeros((*values.shape[:-1], self.width))
        whole[..., self.ours] = values
        return whole


def _classifier(own: Tree, line: _Line, mean: np.ndarray, places: np.ndarray) -> Tree:
    """Rewrites a member's classifier for the common inputs and classes.

    An input that the pool lacks is held at the member's own mean.
    """

    def layer(weights: Tree) -> Tree:
        kernel, held = np.asarray(weights["kernel"], float), mean.copy()
        held[line.theirs] = line.offset
        moved = line.placed(kernel[line.theirs].T * line.slope).T
        return {"kernel": moved, "bias": weights["bias"] + held @ kernel}

    found = {name: part @ places for name, part in layer(own).items()}
    if hidden := own.get("hidden"):
        found["hidden"] = layer(hidden) | {"out": hidden["out"] @ places}
    return {**own, **found}


def _profile(own: Profile, line: _Line, places: np.ndarray) -> Profile:
    prior, means, variances, spectrum, directions = (np.asarray(part, float) for part in own)
    return Profile._make(
        [
            prior @ places / max((prior @ places).sum(), 1e-9),
            places.T @ line.placed((means[:, line.theirs] - line.offset) / line.slope),
            places.T @ line.placed(variances[:, line.theirs] / line.slope**2),
            spectrum,
            line.placed(directions[line.theirs].T / line.slope).T,  # no longer of length 1
        ]
    )


def _shared_inputs(theirs: Task, ours: Task) -> tuple[np.ndarray, np.ndarray]:
    """Returns the positions, in each task, of the inputs that both have. Tables match by name."""
    if ours.frontend != "table" or theirs is ours:
        return np.arange(ours.shape[0]), np.arange(ours.shape[0])
    there, their_levels = inputs.places(theirs), inputs.levels(theirs)
    here, levels = inputs.places(ours), inputs.levels(ours)
    names, pairs = [*here], {}
    find = finder(names)
    for name, place in there.items():
        if (at := find(name)) is None or (name in their_levels) != ((own := names[at]) in levels):
            continue
        known = class_finder(levels[own]) if own in levels else {"": 0}
        for start, level in enumerate(their_levels.get(name, [""]), place.start):
            if name_key(level) in known:
                pairs[here[own].start + known[name_key(level)]] = start
        if name in theirs.marked_gaps and own in ours.marked_gaps:
            pairs[ours.indicator_places[own]] = theirs.indicator_places[name]
    return np.array([*pairs.values()], int), np.array([*pairs], int)


def _shared_classes(own: Given, ours: Task) -> np.ndarray:
    """Returns a (member's classes, common classes) matrix with 1 where the classes are the same.

    A class counts only if the member has samples of it. Regression counts as one class.
    """
    if not ours.classes:
        return np.ones((1, 1))
    known, places = class_finder(ours.classes), np.zeros((len(own.task.classes), len(ours.classes)))
    for at, name in enumerate(own.task.classes):
        if name_key(name) in known and own.profile.prior[at] > 0:
            places[at, known[name_key(name)]] = 1
    return places


def _flags(task: Task) -> np.ndarray:
    """Returns a mask of the inputs known to be 0 or 1: categories and missing-value indicators."""
    found = np.arange(task.shape[0]) >= task.width_as_read
    if task.frontend == "table" and (levels := inputs.levels(task)):
        places = inputs.places(task)
        for name in levels:
            found[places[name]] = True
    return found


def _line(ours: np.ndarray, theirs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns each column's least-squares slope and intercept of `theirs` on `ours`.

    The slope is 0 where either is constant.
    """
    x, y = ours - ours.mean(axis=0), theirs - theirs.mean(axis=0)
    slope = (x * y).sum(axis=0) / (np.square(x).sum(axis=0) + 1e-12)
    return slope, theirs.mean(axis=0) - slope * ours.mean(axis=0)


def _moments(profile: Profile) -> tuple[np.ndarray, np.ndarray]:
    mean, variance = profile.moments(profile.prior)
    return np.asarray(mean, float), np.sqrt(np.asarray(variance, float))


def _scales(encoder: Tree) -> np.ndarray:
    """Returns the unit, centre, weight, gain and shift of a `Columns` encoder, as (5, width)."""
    params = encoder["params"]
    return np.vstack([encoder["columns"]["scales"], params["gain"], params["shift"]], dtype=float)


def _encoded(values: np.ndarray, scales: np.ndarray) -> np.ndarray:
    return standardised(values, scales[:3]) * scales[3] + scales[4]


def _decoded(features: np.ndarray, scales: np.ndarray) -> np.ndarray:
    unit, centre, weight, gain, shift = scales
    tamed = TAIL * np.sinh(((features - shift) / np.where(gain, gain, 1) / TAIL).clip(-10, 10))
    offsets = np.divide(tamed, weight, np.zeros_like(tamed), where=weight != 0)
    return unit * np.sinh((centre + offsets).clip(-40, 40))
