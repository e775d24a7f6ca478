"""SiteRegressor: the whole method behind `fit` and `predict`, for labels that are numbers."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from ml_collections import ConfigDict
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils.validation import _num_samples

from fruda_jax.api.estimators import inputs
from fruda_jax.api.estimators.base import ROUTED, SiteEstimator
from fruda_jax.api.estimators.scratch_run import fit_models
from fruda_jax.api.estimators.site_labels import numbers_of_rows
from fruda_jax.api.estimators.validation import validated


class SiteRegressor(RegressorMixin, SiteEstimator):
    """A regressor that is trained at a labelled source and adapted to each unlabelled site.

    Parameters
    ----------
    config
        A config's name or file with any presets, or what `load_config` returns.
    overrides
        Values for config fields, by their dotted names.
    site
        The site whose model is used when a call names none. With one target that is the default,
        and with none the source, whose name is "source".
    random_state
        The config's `seed`, unless None.

    Attributes
    ----------
    models_
        Each site's `DomainModel`, the source first.

    Examples
    --------
    The examples of the methods continue this one.

    >>> import fruda_jax
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True)
    >>> field = X + 0.05
    >>> regressor = fruda_jax.SiteRegressor().fit(X, y, targets={"field": field})
    >>> regressor.score(field, y) > regressor.score(field, y, site="source")
    True
    """

    __metadata_request__predict_range: ClassVar = ROUTED

    def __init__(
        self,
        config: str | ConfigDict = "folders",
        *,
        overrides: Mapping[str, Any] | None = None,
        site: Any = None,
        random_state: Any = None,
    ) -> None:
        self.config = config
        self.overrides = overrides
        self.site = site
        self.random_state = random_state

    def fit(
        self,
        X: Any,
        y: Any,
        targets: Any = None,
        sample_domain: Any = None,
        sample_weight: Any = None,
    ) -> "SiteRegressor":
        """Trains on the source, and adapts the model to each target.

        Parameters
        ----------
        X
            The source's samples: an array, a frame, a sparse matrix or strings.
        y
            Their labels.
        targets
            Each target's samples by its name, in the form of X and in the order of arrival; or one
            target's alone. A site that `overrides` names as `labelled` is given as `(X, y)`, and
            its model is pooled with the source's.
        sample_domain
            In place of `targets`, skada's domain number for each row of X. A negative number names
            a target, whose labels are not read.
        sample_weight
            How much each label counts, on any scale.

        Returns
        -------
        SiteRegressor
            This estimator.

        Examples
        --------
        >>> [*regressor.fit(X, y, targets={"field": field}).models_]
        ['source', 'field']
        """
        with inputs.as_value_errors():
            request = self._request().setting({"data.task": "regression"})
            sites = self._sites(request, X, y, targets, sample_domain, sample_weight)
            for site, own in sites.items():
                if own.labels is not None:
                    sites[site] = replace(own, labels=inputs.finite_numbers(own.labels))
            self._keep(fit_models(request, sites, ()))
        return self

    def predict(self, X: Any, site: Any = None, sample_domain: Any = None) -> np.ndarray:
        """Predicts each sample's value.

        Parameters
        ----------
        X
            The samples.
        site
            The site whose model is used. It is needed only with several targets.
        sample_domain
            In place of `site`, each sample's domain number, as in `fit`.

        Returns
        -------
        numpy.ndarray
            The values, in the label's unit.

        Examples
        --------
        >>> regressor.predict(field).shape
        (442,)
        """
        return self._ranges(X, site, sample_domain)[:, 0]

    def predict_range(self, X: Any, site: Any = None, sample_domain: Any = None) -> np.ndarray:
        """Predicts a 90% interval for each sample's value.

        Parameters
        ----------
        X
            The samples.
        site
            The site whose model is used. It is needed only with several targets.
        sample_domain
            In place of `site`, each sample's domain number, as in `fit`.

        Returns
        -------
        numpy.ndarray
            The low and the high ends, as (samples, 2).

        Examples
        --------
        >>> low, high = regressor.predict_range(field).T
        >>> bool(((low < y) & (y < high)).mean() > 0.85)
        True
        """
        return self._ranges(X, site, sample_domain)[:, 1:]

    def score(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        site: Any = None,
        sample_domain: Any = None,
    ) -> float:
        """Measures the coefficient of determination, R², on labelled samples.

        Parameters
        ----------
        X
            The samples.
        y
            Their true labels.
        sample_weight
            How much each sample counts.
        site
            The site whose model is used. It is needed only with several targets.
        sample_domain
            In place of `site`, each sample's domain number, as in `fit`.

        Returns
        -------
        float
            1 for exact predictions, and 0 for always guessing the mean.

        Examples
        --------
        >>> regressor.score(X, y, site="source") > 0.4
        True
        """
        return float(r2_score(y, self.predict(X, site, sample_domain), sample_weight=sample_weight))

    def teach(
        self,
        X: Any,
        labels: Mapping[int, Any] | None = None,
        site: Any = None,
        *,
        mean: float | None = None,
    ) -> "SiteRegressor":
        """Improves a target's model with a few labels, or with their known mean.

        Parameters
        ----------
        X
            The site's samples.
        labels
            A mapping from positions in X to labels. Labels add up over calls.
        site
            The site whose model is used. It is needed only with several targets.
        mean
            The known mean of the site's labels.

        Returns
        -------
        SiteRegressor
            This estimator.

        Examples
        --------
        >>> round(regressor.teach(field, mean=160).predict(field).mean())
        160
        """
        with inputs.as_value_errors():
            site, X = self._target(site), validated(self, X)
            only_mean = labels is None and mean is not None
            given = {} if only_mean else numbers_of_rows(labels, _num_samples(X))
            self.models_[site] = self._labels[site].teach(X, given, (), None, mean)
        return self

    @property
    def expected_rmse_(self) -> dict[Any, float | None]:
        """Each target's estimated RMSE, in the label's unit, which needs no labels."""
        return {site: model.expected_rmse for site, model in list(self.models_.items())[1:]}

    def _ranges(self, X: Any, site: Any, sample_domain: Any) -> np.ndarray:
        return self._by_site(X, site, sample_domain, lambda model, rows: model._outputs_of(rows))
