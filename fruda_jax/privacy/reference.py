"""Builds the source's `Reference` under noise. A table's follows from what is released anyway."""

from dataclasses import replace
from statistics import NormalDist

import numpy as np

from fruda_jax.data.comparison import channels, inputs, reference, series, source
from fruda_jax.data.comparison.joint import Joint
from fruda_jax.data.comparison.reference import LEVELS, Column, Reference
from fruda_jax.data.domain import Samples, Task
from fruda_jax.frontends.series import outline_places
from fruda_jax.privacy.budget import Budget
from fruda_jax.privacy.classifier import Fitted
from fruda_jax.privacy.histograms import CODES, SURE, Histogram, Histograms

SERIES = 0.01  # the share of the budget for each of the two histograms of series
STEPS = np.array([NormalDist().inv_cdf(level) for level in LEVELS])
# The noise at which a class's mean says too little, in its column's standard deviations.
BLURRED = 0.5
BY_NOISE = 3.0  # the noise of a joint figure, as a multiple of `Fitted.noise`
LEAKING = 0.8  # a column leaks the label if the classes explain over this share of its variance
# Histograms of ratios, in steps of 12%, from 1/4,096 to 4,096.
BINS_AN_OCTAVE, OCTAVES = 6, 24


def of_table(
    task: Task, cells: Histograms, scales: np.ndarray, fitted: Fitted, count: float
) -> Task:
    places, profile = inputs.places(task), fitted.profile
    prior, errors = profile.prior, fitted.noise / profile.prior
    offsets = profile.means - prior @ profile.means
    effects = (prior @ np.square(offsets) - 4 * prior @ np.square(errors)).clip(0)
    kernel = fitted.classifier["kernel"]
    parts = np.abs(prior @ (offsets * kernel.T)) * (effects > 0)  # Pratt 1987
    if scored := inputs.score_places(task):  # the classifier then reads no other column
        places = {name: place for name, place in places.items() if place.start not in scored}
        parts = effects
    weights = {name: parts[place].sum() for name, place in places.items()}
    for name, part in zip(task.marked_gaps, parts[len(cells.inputs) :], strict=True):
        weights[name] += part
    explained = effects / profile.moments(prior)[1]
    leaks = [name for name, place in places.items() if explained[place].max() > LEAKING]
    leaks *= len(leaks) <= min(source.MOST_LEAKS, len(places) - 1)

    kept = set(sorted(places, key=lambda name: -weights[name])[: source.MOST_COLUMNS])
    numbers = {
        name: place.start for name, place in places.items() if name not in inputs.levels(task)
    }
    columns, total = [], sum(weights.values()) or 1.0
    for name in filter(kept.__contains__, places):
        histogram = cells.inputs[places[name].start]
        weight = 1.0 if name in leaks else round(float(weights[name] / total), 2)
        column = Column(
            name, weight, round(float(histogram.gaps), 2), gives_label_away=name in leaks
        )
        if name in numbers:
            column = _of_numbers(column, histogram, cells.error, scales, fitted, numbers[name])
            column = replace(column, partners=_partners(column, numbers, fitted))
        columns.append(column)
    varied = {name: weights[name] for name, at in numbers.items() if scales[2, at]}
    chosen = {name: numbers[name] for name in source.most_telling(varied)}
    found = Reference(columns, is_noisy=True, joint=_joint(chosen, scales, fitted, count))
    return task.at_site({"reference": found.stored()})


def with_channels(task: Task, scales: np.ndarray, fitted: Fitted, count: float) -> Task:
    """The task that `of_series` gave, with the joint figures of the outline's features added."""
    places = outline_places(task.preprocessing["series_shape"]).tolist()
    chosen = dict(zip(channels.figure_names(task), places, strict=False))
    found = Reference.of(task)
    assert found
    found = replace(found, joint=_joint(chosen, scales, fitted, count))
    return task.at_site({"reference": found.stored()})


def _joint(
    inputs: dict[str, int], scales: np.ndarray, fitted: Fitted, count: float
) -> Joint | None:
    """The joint figures of these `inputs` of the model, from the noisy profile.

    Returns None if there are no inputs, or too much noise.
    """
    at, profile, error = [*inputs.values()], fitted.profile, BY_NOISE * fitted.noise
    if not at or error > BLURRED:
        return None
    prior, means = np.asarray(profile.prior, float), np.asarray(profile.means, float)[:, at]
    covariance = np.asarray(profile.moments(profile.prior)[1], float)[at]
    # A low rank would leave out much of a wide table's correlations.
    if fitted.spectrum and len(fitted.spectrum.values) == len(fitted.spectrum.directions):
        values, directions = fitted.spectrum
        together = (directions[at] * values) @ directions[at].T
        spreads = np.sqrt(covariance / np.diag(together).clip(1e-9))
        covariance = together * np.outer(spreads, spreads)
    error = float(np.hypot(count**-0.5, error))
    return Joint.of_moments([*inputs], scales[:, at], prior, means, covariance, error)


def _of_numbers(
    column: Column, histogram: Histogram, error: float, scales: np.ndarray, fitted: Fitted, at: int
) -> Column:
    common = np.sort(CODES[histogram.codes > reference.COMMON]).tolist()
    # A count's tail may be all small numbers, each too rare to stand out from the noise.
    is_whole = histogram.is_coded and histogram.codes.sum() + histogram.gaps > 0.9
    is_coded = is_whole and error < 0.1 and 2 <= len(common) <= reference.MOST_CODES
    quantiles = (
        _quantiles(histogram, scales[:, at].astype(float), fitted, at) if error < 0.25 else []
    )
    column = replace(
        column,
        quantiles=quantiles,
        common=common,
        is_coded=bool(is_coded),
        has_zeros=bool(histogram.codes[0]),
    )
    is_compact = bool(quantiles) and not is_coded and not 0 <= column.span[0] < column.span[1] / 5
    return replace(column, is_compact=is_compact and not histogram.has_negatives)


def _quantiles(
    histogram: Histogram, scales: np.ndarray, fitted: Fitted, at: int
) -> list[list[float]]:
    """A column's quantiles, by class where the noise allows, from its noisy moments.

    They are those of a Gaussian on the encoder's scale, or of a log-normal if no value is negative.
    """
    (unit, centre, weight), profile = scales, fitted.profile
    errors, zeros = (
        fitted.noise / np.asarray(profile.prior),
        histogram.codes[0] / (1 - histogram.gaps),
    )
    means, variance = (
        np.asarray(profile.means[:, at]),
        profile.variances[0, at] / (1 - histogram.gaps),
    )
    spread = profile.moments(profile.prior)[1][at] ** 0.5
    if histogram.is_coded or zeros > 0.5 or not weight or fitted.noise > BLURRED * spread:
        return []
    if zeros > 0.05 or errors.max() > BLURRED * spread or len(means) > reference.MOST_CLASSES:
        means, variance, errors = (
            np.dot(profile.prior[None], means),
            spread**2,
            np.array([fitted.noise]),
        )
    means, variances = centre + means / weight, (variance + 4 * errors**2) / weight**2
    squares = (variances + means**2) / (1 - zeros)
    means = means / (1 - zeros)
    variances = np.maximum(squares - means**2, variances / 4)
    tamed = means[:, None] + np.sqrt(variances)[:, None] * STEPS
    if not histogram.has_negatives and means.min() > 0:
        logs = np.log1p(variances / means**2)[:, None]
        tamed = means[:, None] * np.exp(np.sqrt(logs) * STEPS - logs / 2)
    return [[float(f"{value:.4g}") for value in row] for row in unit * np.sinh(tamed.clip(-20, 20))]


def _partners(column: Column, numbers: dict[str, int], fitted: Fitted) -> dict[str, float]:
    if not (column.is_telling and fitted.spectrum):
        return {}
    values, directions = fitted.spectrum
    spreads = np.sqrt(fitted.profile.moments(fitted.profile.prior)[1])
    at = numbers[column.name]
    found = (directions @ (values * directions[at]) / (spreads * spreads[at])).clip(-1, 1)
    close = [n for n, other in numbers.items() if other != at and abs(found[other]) >= 0.3]
    close = sorted(close, key=lambda name: -abs(found[numbers[name]]))[: source.MOST_PARTNERS]
    return {name: round(float(found[numbers[name]]), 1) for name in close}


def of_series(
    budget: Budget, samples: Samples, members: np.ndarray, counts: np.ndarray, task: Task
) -> Task:
    """The task with a `Reference` from noisy histograms of the series' lengths and paces.

    Lengths are relative to the usual length, which is in the task's `series_shape`.
    """
    lengths, paces = series.measured(samples, len(samples))
    usual, size = task.preprocessing["series_shape"][0], BINS_AN_OCTAVE * OCTAVES
    middles = 2 ** (np.arange(size) / BINS_AN_OCTAVE - OCTAVES / 2)

    def cells(ratios: np.ndarray) -> np.ndarray:
        found = np.rint((np.log2(ratios) + OCTAVES / 2) * BINS_AN_OCTAVE).clip(0, size - 1)
        return np.nan_to_num(found, nan=-1).astype(int)

    def quantiles(held: np.ndarray, error: float, count: float, levels: np.ndarray) -> np.ndarray:
        held = held * (held > SURE * error)
        if held.sum() < count / 2:
            return np.zeros(0)
        return middles[np.searchsorted(np.cumsum(held), levels * held.sum())]

    held, error = budget.counts("lengths of the series", SERIES, cells(lengths / usual), size)
    ratios = quantiles(held, error, counts.sum(), np.array([0.1, 0.5, 0.9])).clip(1 / 16, 16)
    common = (usual * (ratios if len(ratios) else np.ones(3))).clip(1)
    of_classes = np.where(np.isnan(paces), -1, cells(paces) + size * members.argmax(axis=1))
    held, error = budget.counts("paces of the series", SERIES, of_classes, size * len(counts))
    rows = [
        quantiles(own, error, n, LEVELS)
        for own, n in zip(held.reshape(-1, size), counts, strict=True)
    ]
    is_whole = all(map(len, rows)) and np.ptp(rows) > 0
    column = Column(
        series.RATE,
        weight=1.0,
        quantiles=[[float(f"{pace:.3g}") for pace in row] for row in rows] * bool(is_whole),
        common=[float(f"{length:.4g}") for length in common],
    )
    return task.at_site({"reference": Reference([column], is_noisy=True).stored()})
