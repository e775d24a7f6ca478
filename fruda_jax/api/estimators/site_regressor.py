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

        SiteRegressor().fit(X, y, targets={"lab": X2}).predict(X3, site="lab")

    Parameters
    ----------
    config, overrides, site, random_state : as for `SiteAdapter`.

    Attributes
    ----------
    models_ : each site's `DomainModel`, the source first.
    expected_rmse_ : each target's, in the label's unit, without its labels.
    data_warnings_ : each site's findings, as in results.json. `fit` also raises a DataWarning.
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
        """The arguments are those of `SiteAdapter.fit`."""
        with inputs.as_value_errors():
            request = self._request().setting({"data.task": "regression"})
            sites = self._sites(X, y, targets, sample_domain, sample_weight)
            for site, own in sites.items():
                if own.labels is not None:
                    sites[site] = replace(own, labels=inputs.finite_numbers(own.labels))
            self._keep(fit_models(request, sites, ()))
        return self

    def predict(self, X: Any, site: Any = None, sample_domain: Any = None) -> np.ndarray:
        """With `sample_domain`, each sample gets its own site's model."""
        return self._ranges(X, site, sample_domain)[:, 0]

    def predict_range(self, X: Any, site: Any = None, sample_domain: Any = None) -> np.ndarray:
        """(samples, 2): ends between which the label should lie nine times in ten."""
        return self._ranges(X, site, sample_domain)[:, 1:]

    def score(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        site: Any = None,
        sample_domain: Any = None,
    ) -> float:
        """The coefficient of determination."""
        return float(r2_score(y, self.predict(X, site, sample_domain), sample_weight=sample_weight))

    def teach(
        self,
        X: Any,
        labels: Mapping[int, Any] | None = None,
        site: Any = None,
        *,
        mean: float | None = None,
    ) -> "SiteRegressor":
        """Improves the site's model with `{position in X: number}`, or its known `mean`."""
        with inputs.as_value_errors():
            site, X = self._target(site), validated(self, X)
            only_mean = labels is None and mean is not None
            given = {} if only_mean else numbers_of_rows(labels, _num_samples(X))
            self.models_[site] = self._labels[site].teach(X, given, (), None, mean)
        return self

    @property
    def expected_rmse_(self) -> dict[Any, float | None]:
        return {site: model.expected_rmse for site, model in list(self.models_.items())[1:]}

    def _ranges(self, X: Any, site: Any, sample_domain: Any) -> np.ndarray:
        return self._by_site(X, site, sample_domain, lambda model, rows: model._outputs_of(rows))
