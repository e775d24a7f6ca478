"""Regression labels: when labels are taken as numbers, and how they are read and checked."""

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
_MOST_GRADES = 11  # the most distinct grades that are still classes, as 0 to 5 in halves
# The largest share of continuous labels that may be text, which is then taken for a slip.
MOST_TEXT = 0.1
LARGEST = 1e24  # the limit on a label's size, so that every step of the model fits single precision
# The distance from 0, in standard deviations, at which single precision still resolves a thousandth
# of a standard deviation.
FAR_FROM_ZERO = 1e4
# The number of quantile bins of the labels, which stand in for classes where columns are compared.
STRATA = 4
# How far beyond the 5th or 95th percentile an outlier lies, as a multiple of the distance between
# the two.
FENCE = 1.5


def are_continuous(labels: np.ndarray) -> bool:
    """Whether the labels look like continuous numbers, and not like classes.

    They do if many values occur only once, many have fractions, or they fill a range as
    measurements do.
    """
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
    """Whether whole numbers look like measurements, such as pulse rates.

    They must fill a range, and not be classes that are counted from 0 or 1.
    """
    order = np.argsort(values)
    steps, counts, least = np.diff(values[order]), counts[order], values.min()
    if not np.isfinite(steps).all() or np.mean(steps == np.median(steps)) < 0.6:
        return False
    ends = counts[: len(counts) // 10].mean(), counts[-(len(counts) // 10) :].mean()
    if min(ends) < counts.mean() / 3:  # the counts thin out towards an end
        return bool(least not in (0, 1) or (steps > 1).sum() > 2)
    return bool(least not in (0, 1) and len(counts) > 2.5 * _MANY)


def may_be_amounts(classes: Sequence[str]) -> bool:
    """Whether the classes may be quantities: there are many, all numbers, and not consecutive."""
    if len(classes) < _MOST_GRADES - 1 or not all(map(_NUMBER.fullmatch, classes)):
        return False
    return bool((np.diff(np.sort(numbers_of(np.array(classes)))) != 1).any())


def numbers_of(labels: np.ndarray) -> np.ndarray:
    """The labels as floats: NaN for a missing value, and infinity for what is no usable number."""
    names, codes = np.unique(labels, return_inverse=True)
    readings = [[_number(name, mark) for name in names.tolist()] for mark in ".,"]
    return np.array(min(readings, key=lambda found: found.count(math.inf)), float)[codes]


def checked_numbers(site: str, labels: np.ndarray, rows: Samples | None) -> np.ndarray:
    """The labels as floats. Raises if any is neither missing nor a usable number.

    `rows` holds the samples' names, as `predict` prints them, for the message.
    """
    values, problems = numbers_of(labels), Problems()
    for at in np.flatnonzero(np.isinf(values)).tolist():
        problems.add(
            f"Domain '{site}': the label of {row_name(rows, at)} is {str(labels[at])!r}, but "
            f"this is regression, which needs a number of magnitude below {LARGEST:g}. Correct the "
            "label or leave it empty. If the labels are classes, set data.task=classification"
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
    """The offset to subtract from the labels so that single precision can tell them apart.

    It is 0 unless their median lies very many standard deviations from 0, and is then a round
    number near the median.
    """
    values = values[~np.isnan(values)]
    middle, spread = float(np.median(values)), float(fenced(values).std())
    if abs(middle) <= FAR_FROM_ZERO * spread:
        return 0.0
    return round(middle, -math.ceil(math.log10(spread)) - 1) if spread else middle


def strata(values: np.ndarray) -> np.ndarray:
    """The index of each value's quantile bin, out of STRATA bins."""
    return np.searchsorted(np.quantile(values, np.arange(1, STRATA) / STRATA), values)


def fenced(values: np.ndarray) -> np.ndarray:
    """The values with outliers clipped to the fences: see FENCE. A table is clipped by column."""
    low, high = np.quantile(values, [0.05, 0.95], axis=0)
    reach = np.where(high > low, FENCE * (high - low), np.inf)
    return values.clip(low - reach, high + reach)


def wild(site: str, values: np.ndarray, rows: Samples | None) -> Iterator[Finding]:
    """Yields a finding if some labels are outliers.

    They must be outliers on a logarithmic scale too, so that a long tail does not count.
    """
    known = np.flatnonzero(~np.isnan(values))
    if len(known) < _MANY:
        return
    values = values[known]
    tamed = np.arcsinh(values / (np.median(np.abs(values)) or 1))
    if len(found := np.flatnonzero((fenced(values) != values) & (fenced(tamed) != tamed))):
        yield Finding(
            None,
            f"{site}: {len(found):,} of the labels lie far from all others, such as "
            f"{values[found[0]]:g} in {row_name(rows, known[found[0]])}. These outliers count for "
            "less in training. If they are errors, correct them. If they are codes for a missing "
            "value, list them in data.missing.",
        )


def _number(label: str, mark: str) -> float:
    if label.lower() in GAPS:
        return math.nan
    value = math.nan if label.lower() in TRUTHS else parse_cell(label, mark)
    return value if abs(value) < LARGEST else math.inf


def row_name(rows: Samples | None, at: int) -> str:
    name = str(at if rows is None else rows[np.array([at])][0])
    return f"row {name} (counted from 0)" if name.isdecimal() else name
