"""Refines soft pseudo-labels by EM on the samples' clusters."""

import jax
import numpy as np

from fruda_jax.algorithms.alignment import clusters
from fruda_jax.algorithms.padding import Padded, pad_rows
from fruda_jax.runtime.jit import brief_jit

WEIGHT = 0.2  # the weight of the clusters, relative to the pseudo-labels


def refined(features: np.ndarray, guesses: np.ndarray) -> np.ndarray:
    samples = Padded.of(features)
    return np.asarray(_after_em(samples, pad_rows(guesses, len(samples.real))))[: len(guesses)]


@brief_jit
def _after_em(samples: Padded, guesses: np.ndarray) -> jax.Array:
    return clusters.fit_em(clusters.components(samples), jax.numpy.asarray(guesses), WEIGHT)
