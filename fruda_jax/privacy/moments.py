"""Noisy means, variances and principal directions of features that are near the scale of 1."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fruda_jax.algorithms.alignment.profile import RANK, Profile
from fruda_jax.privacy.budget import Budget

VARIANCES, DIRECTIONS = 0.03, 0.15  # shares of the budget
# The least share of the budget that a release gets, so that its noise stays finite at any site.
LEAST_SHARE = 0.004
HOPELESS = 0.4  # the noise at which a single column's estimate says little
# A whole covariance's noise grows with its width, so wide ones get a low rank by power iteration.
WIDEST_COVARIANCE, POWER_ITERATIONS = 128, 2
# The most noise, relative to a row's norm, at which principal directions are worth finding.
CLEAR_DIRECTIONS = 0.05


class Spectrum(NamedTuple):
    values: np.ndarray  # the eigenvalues, in descending order
    directions: np.ndarray  # (width, values)


def affordable(
    budget: Budget, error_a_unit: float, most: float, goal: float, may_pool: bool = True
) -> float:
    """The share of the budget that brings a mean's noise down to `goal`, but at `most` that share.

    Where even `most` is hopeless and `may_pool` is set, it is LEAST_SHARE, which is enough to
    estimate what the columns have in common.
    """
    if may_pool and error_a_unit * budget.error(most) > HOPELESS:
        return LEAST_SHARE
    return float(np.clip((error_a_unit * budget.error(1.0) / goal) ** 2, LEAST_SHARE, most))


def shrunk(values: np.ndarray, errors: Any) -> np.ndarray:
    """Shrinks the values towards their mean, as far as noise explains their scatter.

    This is the empirical Bayes estimator of Efron and Morris 1972.
    """
    if len(values) < 4:
        return values
    noise = np.broadcast_to(np.square(errors), values.shape)
    weights = 1 / (noise + max(0.0, values.var() - noise.mean()))
    mean = np.average(values, weights=weights)
    excess = np.average(np.square(values - mean) - noise, weights=weights**2)
    signal = max(0.0, excess - np.average(noise, weights=weights**2) * (2 / len(values)) ** 0.5)
    pull = (values - mean) * noise / (signal + noise)
    return values - pull.clip(-3.5 * np.sqrt(noise), 3.5 * np.sqrt(noise))


def squares(budget: Budget, features: np.ndarray, count: float, usual: Any = 1.0) -> np.ndarray:
    """Each column's noisy mean square. `usual` is a rough guess at it, which sets the clipping."""
    bound = (3 * features.shape[1]) ** 0.5
    share = affordable(budget, bound / count, VARIANCES, 0.02)
    found = budget.sums("variances", share, np.square(features) / usual, bound).over(count)
    estimate = shrunk(*found)
    floor = max(estimate.mean() / 10, found.error / len(estimate) ** 0.5, 1e-3)
    return usual * estimate.clip(floor)


def spectrum(
    budget: Budget, centred: np.ndarray, count: float, length: float, means: np.ndarray
) -> Spectrum | None:
    """The noisy eigenvalues and principal directions of the `centred` rows' covariance.

    Returns None where they would be lost in the noise. `length` is a row's usual norm.
    """
    width, share = centred.shape[1], min(DIRECTIONS, budget.left / 3)
    if width**0.5 * budget.error(share) / count > CLEAR_DIRECTIONS:
        return None
    basis, reach = np.eye(width), length
    if width > WIDEST_COVARIANCE:
        start = np.random.RandomState(0).standard_normal((width, RANK))
        basis = np.linalg.qr(np.hstack([means[1:].T, start])[:, :RANK])[0]
        for _ in range(POWER_ITERATIONS):
            along = centred @ basis
            along /= np.linalg.norm(along, axis=1, keepdims=True) + 1e-12
            found = budget.sums("principal directions", 0.4 * share, centred, length, along)
            basis = np.linalg.qr(found.values.T)[0]
        share *= 0.2
    along = centred @ basis
    found = budget.sums("covariance", share, along, 1.2 * reach, along / (1.2 * reach))
    values, vectors = np.linalg.eigh((found.values + found.values.T) / 2 * 1.2 * reach / count)
    return Spectrum(values[::-1].clip(1e-9), basis @ vectors[:, ::-1])


def flattening(
    found: Spectrum | None, total: float, most: float, width: int
) -> Callable[[np.ndarray], np.ndarray]:
    """A partial whitening, which caps each direction's variance at `most`.

    It also brings centred rows to a norm of about 1. Without the cap, a few large directions would
    set gradient descent's learning rate, and its noise, for all the others.
    """
    directions, cuts = np.zeros((width, 0)), np.zeros(0)
    if found:
        values, directions = found
        cuts = 1 - np.sqrt(most / values).clip(max=1)
        total = max(total - values @ (1 - (1 - cuts) ** 2), values @ (1 - cuts) ** 2)
    return lambda rows: (rows - (rows @ directions * cuts) @ directions.T) / total**0.5


def profile(
    prior: np.ndarray, means: np.ndarray, variance: np.ndarray, noise: float, found: Spectrum | None
) -> Profile:
    width, rank = len(variance), min(RANK, len(variance))
    values, directions = found or Spectrum(np.zeros(rank), np.zeros((width, rank)))
    by_noise = noise**2 * (1 / prior[prior > 0] - 1).sum()
    between = shrunk(prior @ np.square(means - prior @ means) - by_noise, by_noise + 1e-12).clip(0)
    within = np.tile(np.maximum(variance - between, variance / 20), (len(prior), 1))
    parts = prior, means, within, values[:rank], directions[:, :rank]
    return Profile._make(np.float32(part) for part in parts)
