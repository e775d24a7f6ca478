"""The scale of labels that are numbers, under noise. No bound of them is known."""

import numpy as np

from fruda_jax.algorithms.training import regressors
from fruda_jax.data.domain import Task
from fruda_jax.models.label_scale import LabelScale
from fruda_jax.privacy import histograms
from fruda_jax.privacy.budget import Budget
from fruda_jax.privacy.labelled import TooFew
from fruda_jax.privacy.scales import noisy_scales

NAME, SHARE = "scale of the labels", 0.01  # of the budget, for each release
REACH = 4.0  # spreads from the centre: at which a label is cut, and which labels are taken to fill
# Labels that vary by less than this part of their size get an origin, in at most so many steps.
FAR_FROM_ZERO, MOST_ORIGINS = 1e3, 4
LEAST_NONZERO = 0.02  # of the labels


def noisy_label_scale(
    budget: Budget, labels: np.ndarray, count: float, given: Task | None
) -> tuple[float, LabelScale]:
    """Their origin, which is that of any `given` task, and the scale of their offsets from it."""
    (zeros,), error = budget.counts(NAME, SHARE, (labels == 0) - 1, 1)
    nonzero = float(
        np.clip(1 - zeros * (zeros > histograms.SURE * error) / count, LEAST_NONZERO, 1)
    )
    origin = given.label_origin if given else 0.0
    for _ in range(MOST_ORIGINS):
        nonzero = 1.0 if origin else nonzero
        offsets, counted = labels - origin, [histograms.of_amounts(nonzero)]
        scales = noisy_scales(budget, offsets[:, None], count, counted)[:, 0].astype(float)
        unit, centre, weight = scales
        if weight and (given or weight < FAR_FROM_ZERO or budget.left < 0.7):
            return origin, _chosen(budget, offsets, count, scales, nonzero)
        if given or budget.left < 0.7:
            break
        origin += float(unit * np.sinh(centre))
    raise TooFew("its labels vary less than the noise")


def _chosen(
    budget: Budget, labels: np.ndarray, count: float, scales: np.ndarray, nonzero: float
) -> LabelScale:
    """As `regressors.label_scales` chooses. `scales` are the labels' as a column."""
    unit, centre, weight = scales
    mean, spread = unit * np.sinh(centre), unit * np.cosh(centre) / weight
    offsets = (labels - mean) / spread
    sums = budget.sums(NAME, SHARE, np.c_[offsets, np.abs(offsets)], 1.5 * REACH)
    offset, size = sums.values / count
    mean, spread = mean + spread * offset.clip(-2, 2), 1.25 * spread * size.clip(0.4, 4)
    cells = np.where(labels < 0, 0, 1 + (labels >= mean))
    (negative, below, _), error = budget.counts(NAME, SHARE, cells, 3)
    has_negatives = negative > 0.01 * count + 2 * error
    scale = LabelScale.straight(mean, spread)
    if nonzero < 0.5:  # the few others make all the error, which the test cuts at two spreads
        scale = LabelScale.straight(mean, max(spread, unit))
    elif not has_negatives and below >= regressors.SKEWED * count:
        scale = LabelScale(0.0, unit, centre, 1 / weight)
    least, most = scale.values(np.array([-REACH, REACH]) * 3 / 4)
    if most <= 0 or has_negatives:
        return scale.bounded(least, most)
    return scale.bounded(max(0.0, least), most)
