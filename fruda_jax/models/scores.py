"""Wraps a user's own model, whose probabilities are columns of a table, read as logarithms.

It takes the form of any other model of columns, so whatever works on those works on it too.
"""

from collections.abc import Sequence

import numpy as np

from fruda_jax.models.network import Tree

# The unit is so large, and the scaled score so small, that `Columns` stays linear in both of its
# arcsinh transforms.
UNIT, SHRINK = 1e4, 200.0


def unbent(scales: np.ndarray, places: Sequence[int]) -> np.ndarray:
    scales = np.array(scales, np.float32)
    scales[:, list(places)] = [[UNIT], [0.0], [UNIT / SHRINK]]
    return scales


def classifier(width: int, places: Sequence[int], positive: int = 1) -> Tree:
    """Returns a classifier whose logits are the scores in the columns at `places`.

    A single score is the log odds of the `positive` class. Several are one logit for each class.
    """
    kernel = np.zeros((width, max(2, len(places))), np.float32)
    kernel[list(places), range(len(places)) if len(places) > 1 else positive] = SHRINK
    return {"kernel": kernel, "bias": np.zeros(kernel.shape[1], np.float32)}
