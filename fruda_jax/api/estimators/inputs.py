"""Turns what scikit-learn and skada pass to `fit` into a source and named targets."""

import contextlib
import inspect
import logging
import warnings
from collections.abc import Callable, Iterator, Mapping
from types import FrameType
from typing import Any

import numpy as np
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import Pipeline
from sklearn.utils import _safe_indexing, column_or_1d
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import _check_sample_weight, _num_samples

from fruda_jax.data import continuous
from fruda_jax.data.classes import label_names
from fruda_jax.runtime.errors import UserError

PIPELINE_NOTICE = (
    "the Pipeline has handed on its targets untransformed, so they are passed through its earlier "
    "steps here. Let scikit-learn do that: with metadata routing, give one target to "
    'Pipeline(..., transform_input=["targets"]), or put all sites in X with sample_domain.'
)


class InvalidInput(UserError, ValueError):
    """A `UserError` that is also the ValueError which scikit-learn's tools expect."""


@contextlib.contextmanager
def as_value_errors() -> Iterator[None]:
    try:
        yield
    except (InvalidInput, NotFittedError):
        raise
    except (UserError, ValueError) as error:
        raise InvalidInput(str(error)) from error


def rows_of(inputs: Any, rows: np.ndarray) -> Any:
    return _safe_indexing(inputs.tocsr() if hasattr(inputs, "tocsr") else inputs, rows)


def label_vector(labels: Any, count: int, owner: str) -> np.ndarray:
    if labels is None:
        raise UserError(f"{owner} requires y to be passed, but the target y is None.")
    vector = column_or_1d(np.asarray(labels), warn=True)
    if len(vector) != count:
        raise UserError(
            f"X has {count:,} samples, but y has {len(vector):,}. Give one label for each sample."
        )
    return vector


def checked_weights(weights: Any, count: int) -> np.ndarray | None:
    if weights is None:
        return None
    return np.asarray(_check_sample_weight(weights, np.empty((count, 1)), ensure_non_negative=True))


def encoded(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The classes in their own type, and each label's position among them."""
    if labels.dtype == object:  # as pandas gives text, and numbers among which gaps might be
        values = labels.tolist()
        if gaps := sum(value is None or (value == value) is not True for value in values):
            raise UserError(f"y has no label for {gaps:,} samples. Label them, or leave them out.")
        if not any(isinstance(value, str) for value in values):
            labels = np.array(values)
    check_classification_targets(labels)
    classes, codes = np.unique(labels, return_inverse=True)
    if len(classes) < 2:
        raise UserError(
            f"y has one class, {classes.tolist()}. Give samples of at least two classes."
        )
    return classes, codes


def finite_numbers(labels: np.ndarray) -> np.ndarray:
    texts = label_names(labels.astype(int) if labels.dtype == bool else labels, None, "y")
    values = continuous.numbers_of(texts)
    if len(bad := np.flatnonzero(~np.isfinite(values))):
        raise UserError(
            f"y holds {str(texts[bad[0]]) or 'NaN'!r} in row {bad[0]}, and has text, NaN or "
            f"infinity in {len(bad):,} rows in all. Give each of those samples a number, or leave "
            "it out."
        )
    if len(values) == 1:
        raise UserError("y has one sample, which is too few to fit a model. Give more samples.")
    return values


def domain_numbers(sample_domain: Any, inputs: Any) -> np.ndarray:
    numbers, count = np.asarray(sample_domain), _num_samples(inputs)
    if numbers.shape != (count,) or numbers.dtype.kind not in "if" or (numbers % 1).any():
        raise UserError(
            f"sample_domain must hold a whole number for each of the {count:,} samples: negative "
            "for a target, and zero or more for the source. To name the sites, use targets= and "
            "site=."
        )
    return numbers.astype(int)


def split_by_domain(
    inputs: Any, labels: np.ndarray, sample_domain: Any
) -> tuple[Any, np.ndarray, dict[Any, Any]]:
    """Splits the rows into the source and the targets, by skada's `sample_domain`.

    Several sources become one, and the targets' labels are never read.
    """
    numbers = domain_numbers(sample_domain, inputs)
    source = np.flatnonzero(numbers >= 0)
    if not len(source):
        raise UserError(
            "sample_domain is negative throughout, so there is no source. Set it to 1 for the "
            "source's samples."
        )
    sites = dict.fromkeys(numbers[numbers < 0].tolist())
    targets = {site: rows_of(inputs, np.flatnonzero(numbers == site)) for site in sites}
    return rows_of(inputs, source), labels[source], targets


def named_targets(
    targets: Any, may_label: Callable[[Any], bool]
) -> tuple[dict[Any, Any], dict[Any, Any]]:
    """Each target's samples, and any labels, by its name.

    Only a site that `may_label` may come as (X, y).
    """
    if targets is None:
        return {}, {}
    if isinstance(targets, tuple):
        raise UserError("targets is a tuple. Give a dict from each site's name to its samples.")
    named = dict(targets) if isinstance(targets, Mapping) else {"target": targets}
    pairs = {site: own for site, own in named.items() if isinstance(own, tuple)}
    for site, pair in pairs.items():
        if len(pair) != 2 or not may_label(site):
            raise UserError(
                f"targets[{site!r}] is a tuple. Give its samples alone, without labels. "
                "To train on its labels, give (X, y), and name the site in "
                "overrides={'labelled': ...}."
            )
        named[site] = pair[0]
    for pipeline in _pipelines_handing_on(targets):
        if any(step not in (None, "passthrough") for _, step in pipeline.steps[:-1]):
            logging.getLogger("fruda_jax").warning(PIPELINE_NOTICE)
            named = {site: pipeline[:-1].transform(inputs) for site, inputs in named.items()}
    return named, {site: pair[1] for site, pair in pairs.items()}


def warn_if_searching() -> None:
    """Warns if a search is fitting the estimator, since it would score on the source's rows.

    A search does not tell its estimator of itself, so the callers are looked up.
    """
    if any(
        f.f_globals.get("__name__", "").startswith("sklearn.model_selection") for f in _callers()
    ):
        warnings.warn(
            "scikit-learn's searches and cross-validation score the target's model on held-out "
            "rows of the source, and so prefer no adaptation. Search without targets=, and then "
            "fit the best estimator with targets=. Leave the adapt.* fields at their defaults.",
            UserWarning,
            stacklevel=3,
        )


def _callers() -> Iterator[FrameType]:
    frame = inspect.currentframe()
    while frame:
        yield frame
        frame = frame.f_back


def _pipelines_handing_on(targets: Any) -> list[Pipeline]:
    """The Pipelines that are being fitted with this very object as a parameter, outermost first.

    This serves the call `pipeline.fit(X, y, siteadapter__targets=...)`, which must keep working.
    There the Pipeline transforms X but not the targets, and tells its last step nothing of itself.
    One whose `transform_input` names the targets hands on another object, and is not among these.
    """
    found = []
    for frame in _callers():
        if frame.f_code.co_name in ("fit", "fit_predict"):
            arguments = inspect.getargvalues(frame)
            owner = arguments.locals.get("self")
            parameters = arguments.locals.get(arguments.keywords or "", {})
            if isinstance(owner, Pipeline) and any(p is targets for p in parameters.values()):
                found.append(owner)
    return list({id(pipeline): pipeline for pipeline in reversed(found)}.values())
