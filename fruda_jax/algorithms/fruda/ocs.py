"""Optimal collaborator selection: the bound on a target's loss under each candidate's model."""

import math

import numpy as np

CROSS_ENTROPY_CONSTANT = math.sqrt(2)  # theta_CE, of the loss in the logits; see BUILD_NOTES.md


def bounds(errors: np.ndarray, constants: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """theta_CE * (eps_L1 + 2 theta W1). Each argument is (candidates,), and the smallest wins."""
    return CROSS_ENTROPY_CONSTANT * (errors + 2 * constants * distances)
