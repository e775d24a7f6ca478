"""Optimal collaborator selection: the bound on a target's loss under each candidate's model."""

import numpy as np

from fruda_jax.algorithms.constants import CROSS_ENTROPY_CONSTANT

MIX_MARGIN = 0.05  # of the samples


def bounds(errors: np.ndarray, constants: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """The smallest wins. Each argument is (candidates,)."""
    return CROSS_ENTROPY_CONSTANT * (errors + 2 * constants * distances)


def passed_over(predicted: np.ndarray, mix: np.ndarray) -> np.ndarray:
    """Which candidates' classes for the target, (candidates, samples), stray too far from `mix`.

    The bound assumes that near features have like labels. A digit turned upside down breaks that:
    it is near, as another digit. Such a model empties some classes and crowds others.
    """
    shares = np.array([np.bincount(row, minlength=len(mix)) / len(row) for row in predicted])
    gaps = np.abs(shares - mix).sum(axis=1) / 2
    return gaps > gaps.min() + MIX_MARGIN
