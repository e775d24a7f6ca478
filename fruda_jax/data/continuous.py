"""Labels that are numbers: when they are taken as such, and how they are read."""

import math
import re
from collections.abc import Iterator, Sequence

import numpy as np

from fruda_jax.data.columns.numbers import GAPS, TRUTHS, parse_cell
from fruda_jax.data.domain import Samples
from fruda_jax.data.findings import Finding
from fruda_jax.data.problems import Problems
from fruda_jax.runtime.errors import UserError

_NUMBER = re.compile(r"[-+]?(\d+|\d*(?P<fraction>[.,]\d*[1-9]\d*)|\d+[.,]0*)([eE][-+]?\d+)?")
_MANY = 20
_MOST_GRADES = 11  # as from 0 to 5 in halves
MOST_TEXT = 0.1  # of the samples. Among numbers that are continuous, so little text is a slip
LARGEST = 1e24  # so that the model's single precision holds every step
FAR_FROM_ZERO = 1e4  # spreads, at which single precision still tells a thousandth of one
STRATA = 4  # of equal size, which stand in for classes where columns are compared
FENCE = 1.5  # times the width of the middle nine tenths, beyond their ends


def are_continuous(labels: np.ndarray) -> bool:
    """Whether they are numbers of which many stand alone, or many have fractions."""
    names, counts = np.unique(labels[labels != ""], return_counts=True)
    numbers = [_NUMBER.fullmatch(name) for name in names.tolist()]
    is_number = np.array([bool(number) for number in numbers], bool)
    if not is_number.any() or counts[~is_number].sum() > MOST_TEXT * counts.sum():
        return False
    has_fractions = any(number and number["fraction"] for number in numbers)
    counts = counts[is_number]
    is_sparse = np.mean(counts == 1) > 1 / 3 and len(counts) > (5 if has_fractions else _MANY)
    if is_sparse or has_fractions:
        return bool(is_sparse or len(counts) > _MOST_GRADES)
    return len(counts) > _MANY and _are_measured(numbers_of(names[is_number]), counts)


def _are_measured(values: np.ndarray, counts: np.ndarray) -> bool:
    """Whole numbers that fill a range, as a pulse does, and are not classes counted from 0 or 1."""
    order = np.argsort(values)
    steps, counts, least = np.diff(values[order]), counts[order], values.min()
    if not np.isfinite(steps).all() or np.mean(steps == np.median(steps)) < 0.6:
        return False
    ends = counts[: len(counts) // 10].mean(), counts[-(len(counts) // 10) :].mean()
    if min(ends) < counts.mean() / 3:  # they thin out
        return bool(least not in (0, 1) or (steps > 1).sum() > 2)
    return bool(least not in (0, 1) and len(counts) > 2.5 * _MANY)


def may_be_amounts(classes: Sequence[str]) -> bool:
    """Many classes that are numbers, and not simply counted through."""
    if len(classes) < _MOST_GRADES - 1 or not all(map(_NUMBER.fullmatch, classes)):
        return False
    return bool((np.diff(np.sort(numbers_of(np.array(classes)))) != 1).any())


def numbers_of(labels: np.ndarray) -> np.ndarray:
    """NaN for a gap, and infinity for what is no usable number."""
    names, codes = np.unique(labels, return_inverse=True)
    readings = [[_number(name, mark) for name in names.tolist()] for mark in ".,"]
    return np.array(min(readings, key=lambda found: found.count(math.inf)), float)[codes]


def checked_numbers(site: str, labels: np.ndarray, rows: Samples | None) -> np.ndarray:
    """`rows` names the samples, as `predict` does."""
    values, problems = numbers_of(labels), Problems()
    for at in np.flatnonzero(np.isinf(values)).tolist():
        problems.add(
            f"Domain '{site}': the label of {row_name(rows, at)} is {str(labels[at])!r}, but "
            f"this is regression, and needs a number below {LARGEST:g}. Correct it or leave it "
            "empty; or, if the labels are classes, set data.task=classification."
        )
    problems.stop_if_any()
    return values


def require_varied(site: str, values: np.ndarray, rows: Samples | None) -> None:
    known = np.flatnonzero(~np.isnan(values))
    if len(known) and not np.ptp(values[known]):
        raise UserError(
            f"Domain '{site}': the label is {values[known[0]]:g} in {row_name(rows, known[0])} "
            "and in every other row. A model needs at least two classes, or numbers that vary. "
            "Name another data.label_column, or add samples."
        )


def origin_of(values: np.ndarray) -> float:
    """0, unless they lie far from it for their spread. It is then a round number amid them."""
    values = values[~np.isnan(values)]
    middle, spread = float(np.median(values)), float(fenced(values).std())
    if abs(middle) <= FAR_FROM_ZERO * spread:
        return 0.0
    return round(middle, -math.ceil(math.log10(spread)) - 1) if spread else middle


def strata(values: np.ndarray) -> np.ndarray:
    return np.searchsorted(np.quantile(values, np.arange(1, STRATA) / STRATA), values)


def fenced(values: np.ndarray) -> np.ndarray:
    """With wild values drawn in. Of a table, column by column."""
    low, high = np.quantile(values, [0.05, 0.95], axis=0)
    reach = np.where(high > low, FENCE * (high - low), np.inf)
    return values.clip(low - reach, high + reach)


def wild(site: str, values: np.ndarray, rows: Samples | None) -> Iterator[Finding]:
    """Those that are wild on a logarithmic scale too, so that a long tail is none."""
    known = np.flatnonzero(~np.isnan(values))
    if len(known) < _MANY:
        return
    values = values[known]
    tamed = np.arcsinh(values / (np.median(np.abs(values)) or 1))
    if len(found := np.flatnonzero((fenced(values) != values) & (fenced(tamed) != tamed))):
        yield Finding(
            None,
            f"{site}: {len(found):,} of the labels lie far from all others, as "
            f"{values[found[0]]:g} in {row_name(rows, known[found[0]])} does. They count for "
            "less. If they are slips or stand for a gap, correct them or name them in "
            "data.missing.",
        )


def _number(label: str, mark: str) -> float:
    if label.lower() in GAPS:
        return math.nan
    value = math.nan if label.lower() in TRUTHS else parse_cell(label, mark)
    return value if abs(value) < LARGEST else math.inf


def row_name(rows: Samples | None, at: int) -> str:
    name = str(at if rows is None else rows[np.array([at])][0])
    return f"row {name} (counted from 0)" if name.isdecimal() else name
