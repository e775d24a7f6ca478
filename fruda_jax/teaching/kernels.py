"""Kernels over a site's samples: the ways in which one sample's label can inform on others.

This module and its callers use NumPy, as their sizes change with every label and they run once.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

# At a small site, many neighbours would reach across classes.
NEIGHBOURS, SAMPLES_A_NEIGHBOUR = 8, 20
REACH = 0.95  # the chance that a walk over the neighbours takes another step
# A few dozen labels cannot tell more directions apart.
RANK = 64
# The power of each direction's variance that whitening removes, and that variance's floor, as a
# share of the largest.
WHITENING, FAINTEST = 0.7, 0.01


class Kernels(NamedTuple):
    """Three similarities between a site's samples. Each is (n, n), with a diagonal of about 1."""

    named: np.ndarray  # the model gives both the same class
    linear: np.ndarray  # they lie on the same side of the site's centre
    cluster: np.ndarray  # a short walk over nearest neighbours joins them

    @classmethod
    def of(cls, features: np.ndarray, probabilities: np.ndarray) -> "Kernels":
        centred = features - features.mean(axis=0)
        centred /= np.sqrt(np.square(centred).sum(axis=1).mean()) + 1e-30
        points, cluster = _whitened(centred), _diffusion(centred @ centred.T)
        return cls(probabilities @ probabilities.T, points @ points.T, cluster)


def gini(probabilities: np.ndarray) -> np.ndarray:
    """The normalised Gini impurity: 0 where the model is sure, and 1 where it is uniform."""
    classes = probabilities.shape[1]
    return (1 - np.square(probabilities).sum(axis=1)).clip(0) * classes / max(classes - 1, 1)


def whitening(centred: np.ndarray) -> np.ndarray:
    """A matrix (width, rank) that partly whitens the `centred` rows.

    It is partial, since what varies most, such as loudness, is often not the label.
    """
    is_wide = centred.shape[1] > len(centred)
    gram = centred @ centred.T if is_wide else centred.T @ centred
    values, vectors = eigh(gram, subset_by_index=[max(0, len(gram) - RANK), len(gram) - 1])
    values = values.clip(0)
    if is_wide:
        vectors = centred.T @ vectors / np.sqrt(values + 1e-6 * values.max() + 1e-30)
    return vectors / (values + FAINTEST * values.max() + 1e-30) ** (WHITENING / 2)


def _whitened(centred: np.ndarray) -> np.ndarray:
    points = centred @ whitening(centred)
    return points / (np.sqrt(np.square(points).sum(axis=1).mean()) + 1e-30)


def _diffusion(linear: np.ndarray) -> np.ndarray:
    """The square of the spreading operator of Zhou et al. 2004, centred."""
    size, cosines = len(linear), _unit(linear)
    count = min(NEIGHBOURS, max(2, size // SAMPLES_A_NEIGHBOUR), size - 1)
    np.fill_diagonal(cosines, -2)
    edges = np.zeros_like(linear)
    np.put_along_axis(edges, np.argpartition(-cosines, count, axis=1)[:, :count], 1, axis=1)
    edges += edges.T
    roots = np.sqrt(edges.sum(axis=1).clip(1))
    spread = np.linalg.inv(np.eye(size, dtype=edges.dtype) - REACH * edges / roots / roots[:, None])
    spread -= spread.mean(axis=1, keepdims=True)
    return _unit(spread.T @ spread)


def _unit(kernel: np.ndarray) -> np.ndarray:
    lengths = np.sqrt(kernel.diagonal()) + 1e-9
    return kernel / lengths / lengths[:, None]
