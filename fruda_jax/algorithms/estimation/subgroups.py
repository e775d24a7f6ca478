"""A model's figures within each group of a column, such as women and men, or ranges of age."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from fruda_jax.algorithms.estimation import roc
from fruda_jax.algorithms.estimation.cuts import Cut
from fruda_jax.algorithms.estimation.estimates import wilson_interval
from fruda_jax.algorithms.estimation.predictions import Predictions
from fruda_jax.data import continuous
from fruda_jax.data.classes import label_text, name_key, ordered
from fruda_jax.data.outcomes import Outcome
from fruda_jax.runtime.intervals import Z_95

Figures = dict[str, Any]  # as results.json holds them
# The smallest group with figures: with fewer, an interval spans most of the scale.
FEWEST_PEOPLE = 20
MOST_GROUPS = 12  # the most groups of one column. Rarer values share a further group
# A column with more than MOST_CODES distinct numbers is cut into RANGES ranges.
MOST_CODES, RANGES = 6, 3
USUAL_SENSITIVITY = 0.8  # the sensitivity at which the cut aims, unless the user chooses one
MISSING, OTHER = "(missing)", "(other)"


def by_group(
    predictions: Predictions, outcome: Outcome, figures: Callable[[Predictions], Figures]
) -> list[Figures]:
    """An entry for each group of each column that the predictions are annotated with."""
    found = []
    for column, cells in predictions.annotations.subgroups.items():
        for group, rows in groups_of(cells):
            own = predictions.take(rows, outcome)
            is_small = (scorable := own.scorable()).people() < FEWEST_PEOPLE
            entry = {"column": column, "group": group, "samples": len(own), "people": own.people()}
            entry |= {"measured": own.labels is not None, "too_small": is_small}
            found.append(
                entry | {"auc": None, "accuracy": None} | ({} if is_small else figures(scorable))
            )
    return found


def with_cut(predictions: Predictions, outcome: Outcome, cut: Cut) -> list[Figures]:
    """Returns `by_group` with a classifier's figures, which include those at the `cut`."""
    at = outcome.task.classes.index(cut.positive)
    return by_group(predictions, outcome, lambda own: _of_classes(own, cut, at))


def groups_of(cells: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """Yields the name and rows of each group in a column. Every row is in exactly one group."""
    numbers = continuous.numbers_of(cells)
    is_number = np.isfinite(numbers)
    are_numbers = np.isinf(numbers).sum() <= continuous.MOST_TEXT * is_number.sum()
    if are_numbers and len(np.unique(numbers[is_number])) > MOST_CODES:
        names, groups = _ranges(numbers)
    else:
        names, groups = _categories(cells)
    for at, name in [*enumerate(names), (-1, MISSING)]:
        if len(rows := np.flatnonzero(groups == at)):
            yield name, rows


def _of_classes(own: Predictions, cut: Cut, at: int) -> Figures:
    """Returns a classifier's figures for one group, in %.

    Calibration and the `cut` are those of the class `at`, against the others.
    """
    members, risks = own.members(), own.outputs[:, at].astype(float)
    is_right = members[np.arange(len(own)), own.outputs.argmax(axis=1)]
    area, is_called = roc.mean_auc(own.outputs, members, own.weights), risks >= cut.threshold
    found: Figures = {"class": cut.positive, "threshold": cut.threshold}
    found |= {"risk": _percent(own.mean(risks)), "auc": None if area is None else _percent(area)}
    for name, hits, among in (
        ("accuracy", is_right, np.ones(len(own))),
        ("share", members[:, at], np.ones(len(own))),
        ("sensitivity", is_called, members[:, at]),
        ("specificity", ~is_called, 1 - members[:, at]),
    ):
        share = own.mean(hits * among) / own.mean(among) if among.any() else None
        found[name] = None if share is None else _percent(share)
        if share is not None and own.labels is not None:
            count = own.effective_count(among > 0)
            found[f"{name}_interval"] = _percent(wilson_interval(share * count, count, Z_95))
    if area is not None and own.labels is not None:
        counts = [own.effective_count(own.labels == label) for label in np.unique(own.labels)]
        bounds = roc.auc_interval(area, min(counts), sum(counts) - min(counts), Z_95)
        found["auc_interval"] = _percent(bounds)
    return found


def of_numbers(own: Predictions) -> Figures:
    """Returns a regressor's figures for one group, in the label's unit. The coverage is in %."""
    values, low, high = own.outputs.astype(float).T
    found: Figures = {"prediction": float(own.mean(values))}
    if own.labels is None:
        return found
    misses, count = values - own.labels, own.effective_count()
    for name, terms in ("offset", misses), ("rmse", np.square(misses)):
        mean = own.mean(terms)
        ends = mean + np.array([0, -Z_95, Z_95]) * np.sqrt(
            own.mean(np.square(terms - mean)) / count
        )
        ends = np.sqrt(ends.clip(0)) if name == "rmse" else ends
        found |= {name: float(ends[0]), f"{name}_interval": ends[1:].tolist()}
    return found | {"coverage": _percent(own.mean((low <= own.labels) & (own.labels <= high)))}


def _ranges(numbers: np.ndarray) -> tuple[list[str], np.ndarray]:
    """Cuts numbers into ranges of about equal count, with round numbers as edges.

    Returns the ranges' names and each row's range, which is -1 for a missing value.
    """
    known = numbers[np.isfinite(numbers)]
    low, high = np.quantile(known, [0.1, 0.9])
    digits = 1 - math.floor(math.log10(high - low or np.ptp(known)))
    edges = np.unique(np.quantile(known, np.arange(1, RANGES) / RANGES).round(digits))
    edges = edges[edges > known.min()]
    if not len(edges):  # most rows have the least value, as with a count that is mostly 0
        edges = np.unique(known)[1:2]
    told = [f"{edge:.12g}" for edge in edges]
    inner = (f"{a} to under {b}" for a, b in itertools.pairwise(told))
    groups = np.where(np.isfinite(numbers), np.searchsorted(edges, numbers, side="right"), -1)
    return [f"under {told[0]}", *inner, f"{told[-1]} and over"], groups


def _categories(cells: np.ndarray) -> tuple[list[str], np.ndarray]:
    """Returns the names of a column's categories, and each row's category.

    Spellings that differ only in case, or as 1 and 1.0 do, are one category.
    """
    spellings, codes, counts = np.unique(cells, return_inverse=True, return_counts=True)
    names = ordered(spellings[np.argsort(-counts, kind="stable")].tolist())
    places = {name_key(name): at for at, name in enumerate(names)}
    groups = np.array([places.get(name_key(own), -1) for own in spellings.tolist()], int)[codes]
    sizes = np.bincount(groups[groups >= 0], minlength=len(names))
    is_rare = np.isin(groups, np.argsort(-sizes, kind="stable")[MOST_GROUPS:])
    shown = [key if (key := name_key(name)).lstrip("-").isdecimal() else name for name in names]
    return [*map(label_text, shown), OTHER], np.where(is_rare, len(names), groups)


def _percent(shares: Any) -> Any:
    return (100 * np.clip(shares, 0, 1)).round(2).tolist()
