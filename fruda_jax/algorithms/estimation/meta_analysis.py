"""Pools a figure over sites, with random effects (DerSimonian and Laird 1986)."""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from fruda_jax.runtime.intervals import Z_95


class Pooled(NamedTuple):
    mean: float
    low: float  # the ends of the mean's 95% confidence interval
    high: float
    between: float  # the standard deviation of the sites' true values


def pooled(values: np.ndarray, errors: np.ndarray) -> Pooled:
    """Pools the values of two sites or more, given the standard error of each.

    The interval is Hartung and Knapp's, since sites are few, and is never narrower than Wald's.
    """
    weights, freedom = errors**-2.0, len(values) - 1
    scatter = weights @ np.square(values - np.average(values, weights=weights))
    between = max(0.0, (scatter - freedom) / (weights.sum() - weights @ weights / weights.sum()))
    weights = 1 / (errors**2 + between)
    mean = float(np.average(values, weights=weights))
    by_scatter = stdtrit(freedom, 0.975) * np.sqrt(weights @ np.square(values - mean) / freedom)
    half = float(max(by_scatter, Z_95) / np.sqrt(weights.sum()))
    return Pooled(mean, mean - half, mean + half, float(np.sqrt(between)))
