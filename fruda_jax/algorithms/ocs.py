"""Optimal collaborator selection: the bound on a target's loss under each candidate's model."""

import numpy as np

from fruda_jax.algorithms.constants import CROSS_ENTROPY_CONSTANT


def bounds(errors: np.ndarray, constants: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """The smallest wins. Each argument is (candidates,)."""
    return CROSS_ENTROPY_CONSTANT * (errors + 2 * constants * distances)
