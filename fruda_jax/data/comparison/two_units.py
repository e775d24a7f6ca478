"""Detects a column that holds some of its values in another unit."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fruda_jax.data.comparison import numbers, scales
from fruda_jax.data.comparison.numbers import FEWEST_VALUES, Fault
from fruda_jax.data.comparison.reference import Column, holds
from fruda_jax.data.mends import Mend

# The smallest group of values: in distinct values, and as a share of the rows.
FEWEST_ODD, LEAST_SHARE = 4, 0.02
# The least empty stretch between the two groups, and the least distance between their medians, in
# standard deviations of the usual values.
GAP, DISTANCE = 1.0, 6.0
ALIKE = 2.5  # the largest ratio of the groups' standard deviations, once they are in one unit
# The most by which the groups' medians may differ beyond chance once they are in one unit, in
# standard deviations.
SLACK = 0.3


def fault(values: np.ndarray, column: Column, named: Callable[[np.ndarray], str]) -> Fault | None:
    """Finds values in another unit: two well-separated groups, of which the source has only one."""
    is_used = ~np.isnan(values) & (values != 0) & ~holds(values, _beyond_span(column))
    if not column.quantiles or column.is_heavy_tailed or is_used.sum() < 2 * FEWEST_VALUES:
        return None
    is_positive = values[is_used].min() > 0 and column.span[0] > 0
    tamed = np.log if is_positive else np.asarray  # a factor then moves all values alike
    ordered = np.sort(values[is_used])
    fewest = max(FEWEST_ODD, round(LEAST_SHARE * len(ordered)))
    cut = fewest + int(np.diff(tamed(ordered))[fewest - 1 : len(ordered) - fewest].argmax())
    lower, upper = ordered[:cut], ordered[cut:]
    low, high = column.span
    centre = (tamed(low) + tamed(high)) / 2
    is_above = abs(tamed(np.median(upper)) - centre) > abs(tamed(np.median(lower)) - centre)
    usual, odd = (lower, upper) if is_above else (upper, lower)
    if min(len(np.unique(own)) for own in (usual, odd)) < FEWEST_ODD:
        return None
    spread = max(np.std(tamed(usual)), (tamed(high) - tamed(low)) / 3)
    apart = abs(tamed(np.median(odd)) - tamed(np.median(usual)))
    if tamed(upper[0]) - tamed(lower[-1]) < GAP * spread or apart < DISTANCE * spread:
        return None
    if not low <= np.median(usual) <= high:
        return None

    def fits(conversion: scales.Conversion) -> bool:
        found, error = odd * conversion.scale + conversion.offset, min(len(odd), len(usual)) ** -0.5
        gap, ratio = abs(np.median(found) - np.median(usual)), np.std(found) / np.std(usual)
        alike = ALIKE * (1 + 2 * error)
        return bool(gap <= (SLACK + 3 * error) * np.std(usual) and 1 / alike <= ratio <= alike)

    limit = _between(lower[-1], upper[0], is_positive)
    partial = Mend(above=limit) if is_above else Mend(below=limit)
    is_odd = is_used & ((values > limit) == is_above)
    evidence = (
        f"{is_odd.mean():.0%} of its values lie between {odd[0]:.3g} and {odd[-1]:.3g}, and the "
        f"others between {usual[0]:.3g} and {usual[-1]:.3g}"
    )
    rows = f". The first group is in the rows {named(is_odd)}"
    by_name, common = numbers.likely([c for c in scales.CONVERSIONS if fits(c)], column.name)
    if not (by_name or (is_positive and column.is_telling)):  # a new kind of row is as likely
        return None
    if len(plain := by_name or common) == 1:
        found = numbers.converted(evidence, plain[0], bool(by_name))
        mend = replace(partial, scale=plain[0].scale, offset=plain[0].offset)
        rules = tuple(mend.rules())
        return Fault(found.evidence + rows, mend, rules, float(is_odd.mean()))
    guess = replace(partial, scale=float(f"{np.median(usual) / np.median(odd):.3g}"))
    if not fits(scales.Conversion(guess.scale)):
        return None
    return Fault(evidence + rows, None, tuple(guess.rules()), float(is_odd.mean()))


def _beyond_span(column: Column) -> list[float]:
    """The source's common values that lie outside its `span`, as a code for "never" does."""
    low, high = column.span if column.quantiles else (0, 0)
    return [value for value in column.common if not low <= value <= high]


def _between(low: float, high: float, is_positive: bool) -> float:
    """A round number well inside the interval from `low` to `high`."""
    middle = np.sqrt(low * high) if is_positive else (low + high) / 2
    rounded = (float(f"{middle:.{digits}g}") for digits in range(1, 7))
    return next(
        (r for r in rounded if abs(r - middle) < min(middle - low, high - middle) / 2), middle
    )
