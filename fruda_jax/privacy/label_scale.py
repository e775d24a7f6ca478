"""Estimates the scale of regression labels under noise, with no known bound on them."""

import numpy as np

from fruda_jax.algorithms.training import regressors
from fruda_jax.data.domain import Task
from fruda_jax.models.label_scale import LabelScale
from fruda_jax.privacy import histograms
from fruda_jax.privacy.budget import Budget
from fruda_jax.privacy.labelled import TooFew
from fruda_jax.privacy.scales import noisy_scales

# The name in the accounts, and each release's share of the budget.
NAME, SHARE = "scale of the labels", 0.01
# The standard deviations from the centre that labels are taken to span. It sets their clipping.
REACH = 4.0
# Labels whose size is over FAR_FROM_ZERO times their standard deviation get an origin, which is
# found in at most MOST_ORIGINS steps.
FAR_FROM_ZERO, MOST_ORIGINS = 1e3, 4
LEAST_NONZERO = 0.02  # the least share of the labels that is taken to be non-zero


def noisy_label_scale(
    budget: Budget, labels: np.ndarray, count: float, given: Task | None
) -> tuple[float, LabelScale]:
    """The labels' origin, and the noisy scale of their offsets from it.

    If a task is `given`, its origin is kept.
    """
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
    raise TooFew("the site's labels vary less than the noise")


def _chosen(
    budget: Budget, labels: np.ndarray, count: float, scales: np.ndarray, nonzero: float
) -> LabelScale:
    """Chooses a straight or a logarithmic label scale, as `regressors.label_scales` does.

    `scales` are what `noisy_scales` finds for the labels, taken as one column.
    """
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
    # A few non-zero labels make all the error, which the test clips at two standard deviations.
    if nonzero < 0.5:
        scale = LabelScale.straight(mean, max(spread, unit))
    elif not has_negatives and below >= regressors.SKEWED * count:
        scale = LabelScale(0.0, unit, centre, 1 / weight)
    least, most = scale.values(np.array([-REACH, REACH]) * 3 / 4)
    if most <= 0 or has_negatives:
        return scale.bounded(least, most)
    return scale.bounded(max(0.0, least), most)
