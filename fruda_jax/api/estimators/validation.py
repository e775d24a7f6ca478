"""scikit-learn's checks of X, for the inputs to which they apply."""

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import validate_data

from fruda_jax.data.columns.frames import is_frame


def validated(estimator: BaseEstimator, inputs: Any, reset: bool = False) -> Any:
    """Checks arrays as scikit-learn does.

    Frames, texts and clips are left to the readers, which match a frame's columns by name.
    """
    if reset:
        for stale in "n_features_in_", "feature_names_in_":
            vars(estimator).pop(stale, None)
    if is_frame(inputs):
        if reset:
            validate_data(estimator, inputs, skip_check_array=True)
        return inputs
    if _is_ragged_or_text(inputs):
        return inputs
    if not hasattr(inputs, "tocsr"):
        inputs = np.asarray(inputs)
        if inputs.ndim > 2:  # images and series, which may differ in size between sites
            if reset:
                estimator.n_features_in_ = inputs.shape[1]
            return inputs
    return validate_data(
        estimator,
        inputs,
        reset=reset,
        dtype=None if inputs.dtype.kind in "OUS" else "numeric",
        accept_sparse="csr",
        ensure_all_finite=False if inputs.dtype.kind == "O" else "allow-nan",
    )


def _is_ragged_or_text(inputs: Any) -> bool:
    """A list or a vector of strings, or of arrays: texts, clips, or images of several sizes."""
    is_vector = isinstance(inputs, list | tuple) or len(getattr(inputs, "shape", ())) == 1
    if not is_vector or hasattr(inputs, "tocsr"):
        return False
    first: Any = next(iter(inputs), None)
    return isinstance(first, str) or (hasattr(first, "__array_interface__") and np.ndim(first) > 0)
