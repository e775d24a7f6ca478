"""Detects faults in one numeric column: a missing-value code, other codes, or another unit."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from fruda_jax.data import mends
from fruda_jax.data.comparison import scales
from fruda_jax.data.comparison.reference import COMMON, HEAVY_TAIL, Column, holds, text
from fruda_jax.data.mends import Mend

FEWEST_VALUES = 10  # the fewest values from which a distribution is judged
# The Kolmogorov distances at which another unit is suspected, and at which it is evident.
APART, DISJOINT = 0.6, 0.8
# Populations seldom differ by the first factor, which pounds against kilograms exceed. Only a
# unit or a fault explains the second.
LEAST_SCALE, VAST_SCALE = 1.8, 8.0
MANY = 0.2  # the share of the rows that counts as many
_USUAL_GAP = re.compile(r"-?9+(\.9+)?|-1|-?(88|77)[78]*|-?9{2,}[78]|-100+")


class Fault(NamedTuple):
    evidence: str
    mend: Mend | None  # the correction, if it is unambiguous
    rules: tuple[str, ...] = ()  # the rules for data.mends that most likely correct it
    rows: float = 1.0  # the share of the rows that it affects
    is_named: bool = False  # whether the heading bears out the mend


def _listed(values: Iterable[float]) -> str:
    return ", ".join(map(text, values))


def gap_values(values: np.ndarray, column: Column | None) -> Fault | None:
    """Finds missing-value codes, such as -999, by how far they lie from the other values.

    `values` holds no NaN. `column` is None at the source, which has only its own values to go by.
    """
    distinct, counts = np.unique(values, return_counts=True)
    common = column.common if column else [0.0]
    new = ~holds(distinct, common)
    ends = np.flatnonzero((np.arange(len(new)) < 3) | (np.arange(len(new)) >= len(new) - 3))
    usual = [distinct[at] for at in ends if new[at] and _is_usual_gap(distinct[at])]
    rest = values[~np.isin(values, usual)]
    if found := [value for value in usual if _stands_apart(value, values, rest, column)]:
        share = np.isin(values, found).mean()
        evidence = f"{share:.0%} of its values are {_listed(found)}, far from all the others"
        return Fault(evidence, Mend(values={text(value): "" for value in found}), rows=share)
    if not column or column.is_coded or not column.quantiles or not new.any():
        return None
    at = np.flatnonzero(new)[counts[new].argmax()]
    value, share, rest = distinct[at], counts[at] / len(values), values[values != distinct[at]]
    if counts[at] < max(FEWEST_VALUES / 2, COMMON * len(values)) or len(distinct) < FEWEST_VALUES:
        return None
    is_far = column.is_far(distinct[[at]]).all() and distance_from(value, rest) > 3
    is_mark = _is_usual_gap(value) and (value != 0 or not column.reaches_zero)
    is_spike = is_mark and share >= MANY and counts[at] > 5 * np.sort(counts)[-2]
    if is_far or is_spike:
        evidence = f"{share:.0%} of its values are {text(value)}, which is rare at the source"
        return Fault(evidence, None, (f"{text(value)}={mends.GAP}",), share)
    return None


def _is_usual_gap(value: float) -> bool:
    return value == 0 or bool(_USUAL_GAP.fullmatch(text(value)))


def distance_from(value: float, rest: np.ndarray) -> float:
    """How far `value` lies outside the range of `rest`, in units of that range.

    The range leaves out the outer 0.5% at each end.
    """
    low, high = np.quantile(rest, [0.005, 0.995], method="nearest")
    return float(max(low - value, value - high) / (high - low)) if high > low else 0.0


def _stands_apart(
    value: float, values: np.ndarray, rest: np.ndarray, column: Column | None
) -> bool:
    count, span = (values == value).sum(), column.span if column and column.quantiles else None
    if value == 0:  # zero is a code only if other values stay far from it, at the source and here
        if not (column and span) or column.is_coded or column.reaches_zero:
            return False
        is_away = not len(rest) or np.quantile(rest, 0.01) > np.median(rest) / 4
        return bool(is_away and count >= max(3, COMMON * len(values)))
    if len(rest) < FEWEST_VALUES:
        return bool(column and span and column.is_far(np.array([value])).all() and count >= 3)
    if value < 0 <= rest.min():  # but -1 may be the first of a few codes
        is_code = value == -1 and (
            column.is_coded if column else len(np.unique(rest)) < FEWEST_VALUES
        )
        if is_code and column:
            return bool(holds(np.array(column.common), rest).all())
        return not is_code and count >= 2 and (span is None or span[0] > 0)
    is_nonzero = np.mean(rest != 0) > 0.5  # else the values are mostly a tail, with no usual range
    return is_nonzero and distance_from(value, rest) > (1 if count > 2 else 5)


def unseen_codes(values: np.ndarray, column: Column, is_reversed: bool) -> Fault | None:
    """Finds codes that the source lacks, if they are many or one of the source's is absent too."""
    is_new = ~holds(values, column.common)
    distinct, share = np.unique(values), is_new.mean()
    gone = [code for code in column.common if not holds(values, [code]).any()]
    # A value just above all of the source's is more often a higher count than a new code.
    if is_new.sum() < 3 or share < (COMMON if gone else 2.5 * MANY):
        return None
    new = np.unique(values[is_new])
    evidence = (
        f"{share:.0%} of its values are {_listed(new[:6])}{' and more' * (len(new) > 6)}, but the "
        f"source has only {_listed(column.common)}"
    )
    if len(distinct) == len(column.common):
        pairs = zip(distinct, sorted(column.common, reverse=is_reversed), strict=True)
        return Fault(evidence, None, tuple(f"{text(old)}={text(new)}" for old, new in pairs))
    rules = tuple(f"{text(value)}={mends.GAP}" for value in new) if len(new) <= 3 else ("ignore",)
    return Fault(evidence, None, rules, 1.0 if gone else share)


def apartness(values: np.ndarray, column: Column) -> float:
    """A lower bound on the distance from the source under any class prior, less sampling error."""
    values = values[values != 0]
    if len(values) < FEWEST_VALUES or not column.quantiles or not np.ptp(values):
        return 0.0
    return scales.Fit(column.quantiles, values).apartness() - 0.5 / len(values) ** 0.5


def other_unit(values: np.ndarray, column: Column) -> Fault | None:
    """Detects a column that is in another unit than the source's.

    An older or sicker population shifts a column too, but does not scale its spread in proportion
    to its values.
    """
    values = values[values != 0]
    if len(values) < FEWEST_VALUES or not column.quantiles or column.is_heavy_tailed:
        return None
    fit, (low, high) = scales.Fit(column.quantiles, values), column.span
    first, last = fit.deciles[[0, -1]]
    evidence = (
        f"most of its values lie between {first:.3g} and {last:.3g}, but most of the source's "
        "lie between "
        f"{low:.3g} and {high:.3g}"
    )
    apart = apartness(values, column) if last > first else 0.0
    if apart >= APART:
        named, usual = likely([c for c in scales.CONVERSIONS if fit.fits(c)], column.name)
        if len(plain := named or usual) == 1 and apart >= (APART if named else DISJOINT):
            return converted(evidence, plain[0], bool(named))
        if named or usual:
            return Fault(evidence, None, _rules(min(named or usual, key=fit.distance)))
    if min(low, first) > 0 or max(high, last) < 0:
        rough = fit.rough_scale()
        size = max(rough, 1 / rough)
        if apart >= APART / 2 and size >= LEAST_SCALE and last / first < HEAVY_TAIL:
            best = fit.best_scale()
            is_large = max(best.scale, 1 / best.scale) >= LEAST_SCALE
            is_plain = size >= (VAST_SCALE if apart < DISJOINT else 2 * LEAST_SCALE)
            if is_plain or (apart >= APART and is_large and fit.fits(best)):
                return Fault(evidence, None, _rules(best))
    elif last > first and low < 0 < high:  # about zero, a unit shows in the spread alone
        narrowest = np.ptp(column.quantiles, axis=1).min()
        if not narrowest / VAST_SCALE <= last - first <= (high - low) * VAST_SCALE:
            return Fault(evidence, None, (f"*{(high - low) / (last - first):.2g}",))
    if max(low - last, first - high) > VAST_SCALE * (high - low):
        return Fault(evidence, None, (f"{(low + high - first - last) / 2:+.4g}",))
    return None


_USUAL = {c.scale for c in scales.CONVERSIONS if c.is_named_in("glucose cholesterol temperature")}


def likely(
    fitting: list[scales.Conversion], heading: str
) -> tuple[list[scales.Conversion], list[scales.Conversion]]:
    """The conversions whose quantity the heading names, and those likely under any heading."""
    named = [c for c in fitting if c.is_named_in(heading)]
    return named, [c for c in fitting if c.is_drastic and (c.scale in _USUAL or not c.quantity)]


def _rules(conversion: scales.Conversion) -> tuple[str, ...]:
    offset = (f"{conversion.offset:+.5g}",) * bool(conversion.offset)
    return f"*{conversion.scale:.5g}", *offset


def converted(evidence: str, conversion: scales.Conversion, is_named: bool) -> Fault:
    if is_named:
        evidence += ", which suggests {} here and {} at the source".format(*conversion.units)
    return Fault(
        evidence, Mend(scale=conversion.scale, offset=conversion.offset), is_named=is_named
    )
