"""Detects series of another length or sampling rate than the source's.

A series' *pace* is the median frequency of its power spectrum, in cycles per step.
"""

from fractions import Fraction

import numpy as np

from fruda_jax.data import mends
from fruda_jax.data.comparison import channels, numbers, scales
from fruda_jax.data.comparison.reference import Column, Reference, class_quantiles
from fruda_jax.data.domain import FEWEST_SAMPLES, Samples, Task
from fruda_jax.data.findings import Finding
from fruda_jax.data.mends import Mend, Mends
from fruda_jax.data.rows import Mapped, objects

RATE = "rate"  # stands for the column in data.mends
# Enough for the medians that are compared.
MOST_SERIES = 512
# The factor in length that is tolerated, since recordings are cut by hand.
OTHER_LENGTH = 1.2
SLACK = 0.1  # the relative tolerance on a pace
UNCHANGED = scales.Conversion(1)
# The usual ratios between two devices' sampling rates.
USUAL_RATIOS = (2, 4, 1 / 2, 1 / 4)


def describe(samples: Samples, labels: np.ndarray, task: Task) -> Reference:
    """The source's reference: its lengths, paces and channel statistics.

    The series must be in random order.
    """
    lengths, paces = measured(samples, MOST_SERIES)
    usual = [float(f"{length:.3g}") for length in np.quantile(lengths, [0.1, 0.5, 0.9])]
    quantiles = class_quantiles(paces, labels[: len(paces)], FEWEST_SAMPLES // 2)
    rate = Column(RATE, weight=1.0, quantiles=quantiles, common=usual)
    return Reference([rate], joint=channels.describe(samples, labels, task))


def compare(site: str, samples: Samples, reference: Reference) -> tuple[Mends, list[Finding]]:
    """Compares a site's sampling rate with the source's, and returns the mends and findings.

    Halving the rate halves a series' length and doubles its pace. Cropping keeps the pace.
    """
    (column,), (lengths, paces) = reference.columns, measured(samples, MOST_SERIES)
    (shortest, usual, longest), length = column.common, float(np.median(lengths))
    paces, keep = paces[~np.isnan(paces)], mends.flag(site, RATE, "keep")
    fit = scales.Fit(column.quantiles, paces, SLACK) if column.quantiles and len(paces) else None

    def distance(ratio: float) -> float:
        conversion = scales.Conversion(1 / ratio)
        return fit.distance(conversion) + fit.outside(conversion) if fit else 0.0

    def question(evidence: str, ratio: float) -> tuple[Mends, list[Finding]]:
        cure = mends.flag(site, RATE, f"*{ratio:.5g}")
        message = (
            f"{site}: {evidence}. If this site's sampling rate differs from the source's, set "
            f"{cure} to resample its series. If the rate is the same, set {keep}"
        )
        return {}, [Finding(None, message, True, 1.0, 1.0)]

    if shortest / OTHER_LENGTH <= length <= longest * OTHER_LENGTH:
        is_judged = len(paces) >= numbers.FEWEST_VALUES
        if fit and is_judged and fit.apartness() >= numbers.APART and fit.outside(UNCHANGED) == 1:
            ratio = min(USUAL_RATIOS, key=distance)
            if distance(ratio) <= fit.tolerance:
                return question(
                    f"the frequencies in its series are {ratio:g} times the source's", ratio
                )
        return {}, []
    ratio = usual / length
    evidence = (
        f"its series have a median length of {length:g} steps, but the source's have {usual:g}"
    )
    gain = distance(1) - distance(ratio)
    if gain > 0.25:
        message = (
            f"{site}: {evidence}, and their frequencies show that the sampling rate differs. This "
            f"site's series are resampled to {ratio:.3g} times as many steps. If that is wrong, "
            f"set {keep}"
        )
        return {RATE: Mend(scale=ratio)}, [Finding(None, message)]
    if gain < -0.1:
        return {}, [
            Finding(
                None,
                f"{site}: {evidence}. The sampling rate seems the same, so they are not resampled.",
            )
        ]
    return question(evidence, ratio)


def mended(samples: Samples, task: Task) -> Samples:
    """The series with the site's mends applied, or the same object if there are none."""
    return _resampled(channels.mended(samples, task), task)


def _resampled(samples: Samples, task: Task) -> Samples:
    ratio = Fraction(mends.of_task(task.preprocessing).get(RATE, Mend()).scale).limit_denominator(
        100
    )
    if ratio == 1:
        return samples
    from scipy.signal import resample_poly

    def one(series: np.ndarray) -> np.ndarray:
        found = resample_poly(series, ratio.numerator, ratio.denominator, axis=0, padtype="line")
        return found.astype(np.float32)

    return Mapped(samples, lambda batch: objects(map(one, batch)))


def measured(samples: Samples, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Each series' length, and its pace: its median frequency by power, in cycles per step."""
    found = []
    for row in range(min(len(samples), most)):
        series = samples[np.array([row])][0].astype(float)
        power = np.abs(np.fft.rfft(series - series.mean(axis=0), 4 * len(series), axis=0)) ** 2
        totals = np.cumsum((power / (power.sum(axis=0) + 1e-300)).sum(axis=1))
        middle = np.searchsorted(totals, totals[-1] / 2) / (4 * len(series))
        found.append((len(series), middle or np.nan))
    lengths, paces = np.array(found).T
    return lengths, paces
