"""Puts a fitted classifier's probabilities beside the samples, for `data.score_column`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from sklearn.exceptions import NotFittedError
from sklearn.utils.validation import check_is_fitted

from fruda_jax.data.columns.frames import is_frame
from fruda_jax.runtime.errors import UserError


@dataclass(frozen=True)
class Scorer:
    estimator: Any
    order: tuple[int, ...]  # its outputs that are used: one of two, or else all, by our classes

    @classmethod
    def of(cls, estimator: Any, classes: np.ndarray) -> "Scorer":
        if not hasattr(estimator, "predict_proba"):
            raise UserError(
                f"the estimator, a {type(estimator).__name__}, has no predict_proba. Wrap it in "
                "scikit-learn's CalibratedClassifierCV."
            )
        if not hasattr(estimator, "classes_"):
            try:
                check_is_fitted(estimator)
            except NotFittedError:
                raise UserError(
                    "the estimator is not fitted. Fit it first. scikit-learn's `clone` and "
                    "searches discard its fit, unless it is wrapped in "
                    "sklearn.frozen.FrozenEstimator."
                ) from None
        theirs = np.asarray(getattr(estimator, "classes_", classes)).tolist()
        if set(theirs) != set(classes.tolist()):
            raise UserError(
                f"the estimator has the classes {theirs}, but y has {classes.tolist()}. Both must "
                "have the same classes."
            )
        order = [theirs.index(label) for label in classes.tolist()]
        return cls(estimator, tuple(order[len(order) == 2 :]))

    @property
    def columns(self) -> list[str]:
        return [f"probability {at + 1} of the estimator" for at in range(len(self.order))]

    def __call__(self, inputs: Any) -> pa.Table:
        """The classifier's probabilities as columns of a table.

        If the inputs are a table, their columns are kept too, to be compared with the source's.
        """
        found = np.asarray(self.estimator.predict_proba(inputs), float)[:, self.order]
        columns: dict[str, Any] = {}
        if is_frame(inputs):
            has_index = hasattr(inputs, "reset_index")
            table = pa.table(inputs.reset_index(drop=True) if has_index else inputs)
            columns = dict(zip(table.column_names, table.columns, strict=True))
        elif isinstance(inputs, np.ndarray) and inputs.ndim == 2 and inputs.dtype.kind in "biuf":
            columns = {f"x{at}": column for at, column in enumerate(inputs.T)}
        return pa.table(columns | dict(zip(self.columns, found.T, strict=True)))
