"""What the classifier and the regressor share: sites, and their samples."""

import numbers
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numpy as np
from ml_collections import ConfigDict
from sklearn.base import BaseEstimator
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import _num_samples, check_is_fitted

from fruda_jax.api.domain_model import DomainModel
from fruda_jax.api.estimators import inputs
from fruda_jax.api.estimators.scratch_run import SOURCE
from fruda_jax.api.estimators.site_labels import SiteLabels
from fruda_jax.api.estimators.validation import validated
from fruda_jax.config.request import Request
from fruda_jax.config.retired import note_retired
from fruda_jax.config.schema import domain_name, listed_names
from fruda_jax.data.readers import ArrayData
from fruda_jax.runtime.errors import UserError

ROUTED = {"site": True, "sample_domain": True}


class SiteEstimator(BaseEstimator):
    config: str | ConfigDict
    overrides: Mapping[str, Any] | None
    site: Any
    random_state: Any

    __metadata_request__fit: ClassVar = {"targets": True, "sample_domain": True}
    __metadata_request__predict: ClassVar = ROUTED
    __metadata_request__score: ClassVar = ROUTED

    def ask(self, X: Any, count: int = 20, site: Any = None) -> np.ndarray:
        """Lists a target's samples that are most worth labelling.

        Parameters
        ----------
        X
            The site's samples.
        count
            How many.
        site
            The site whose model is used. It is needed only with several targets.

        Returns
        -------
        numpy.ndarray
            Their positions in X.

        Examples
        --------
        >>> import fruda_jax
        >>> from sklearn.datasets import load_iris
        >>> X, y = load_iris(return_X_y=True)
        >>> adapter = fruda_jax.SiteAdapter().fit(X, y, targets=X + 0.5)
        >>> adapter.ask(X + 0.5, 5).shape
        (5,)
        """
        with inputs.as_value_errors():
            site = self._target(site)
            return self._labels[site].ask(validated(self, X), count)

    def explain(self, X: Any, site: Any = None, *, positive: Any = None) -> list[dict[str, Any]]:
        """Lists the terms of a site's model of a table, the most important first.

        Parameters
        ----------
        X
            The rows over which the steps and importances are taken.
        site
            The site whose model is used. It is needed only with several targets.
        positive
            The class whose odds are meant, as for `DomainModel.explain`.

        Returns
        -------
        list of dict
            As from `DomainModel.explain`.

        Examples
        --------
        >>> import fruda_jax
        >>> from sklearn.datasets import load_iris
        >>> X, y = load_iris(return_X_y=True)
        >>> adapter = fruda_jax.SiteAdapter().fit(X, y, targets=X + 0.5)
        >>> adapter.explain(X + 0.5, positive=2)[0]["importance"] > 25
        True
        """
        check_is_fitted(self, "models_")
        with inputs.as_value_errors():
            return self._model(site).explain(validated(self, X), positive=positive)

    def contributions(
        self, X: Any, site: Any = None, *, positive: Any = None
    ) -> list[dict[str, Any]]:
        """Says how much each column of a table adds to each row's log odds, or to its value.

        Parameters
        ----------
        X
            The rows.
        site
            The site whose model is used. It is needed only with several targets.
        positive
            The class whose odds are meant, as for `DomainModel.explain`.

        Returns
        -------
        list of dict
            As from `DomainModel.contributions`.

        Examples
        --------
        >>> import fruda_jax
        >>> from sklearn.datasets import load_iris
        >>> X, y = load_iris(return_X_y=True)
        >>> adapter = fruda_jax.SiteAdapter().fit(X, y, targets=X + 0.5)
        >>> adapter.contributions(X[-1:] + 0.5, positive=2)[0]["logit"] > 0
        True
        """
        check_is_fitted(self, "models_")
        with inputs.as_value_errors():
            return self._model(site).contributions(validated(self, X), positive=positive)

    @property
    def data_warnings_(self) -> dict[Any, list[dict[str, Any]]]:
        """The findings on each site's data, as in results.json. `fit` raises each as a warning."""
        return {site: model.data_warnings for site, model in self.models_.items()}

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = tags.input_tags.three_d_array = True
        tags.input_tags.string = True
        return tags

    def _sites(
        self, request: Request, X: Any, y: Any, targets: Any, sample_domain: Any, sample_weight: Any
    ) -> dict[Any, ArrayData]:
        """Each site's samples and any labels, the source first."""
        if targets is not None and sample_domain is not None:
            raise UserError("both targets and sample_domain are given. Give one of them.")
        values = request.values
        labelled = listed_names(values["labelled"])
        sites, labels = inputs.named_targets(
            targets, lambda site: values["use_target_labels"] or domain_name(site) in labelled
        )
        X = validated(self, X, reset=True)
        y = inputs.label_vector(y, _num_samples(X), type(self).__name__)
        sites = {site: validated(self, samples) for site, samples in sites.items()}
        weights = inputs.checked_weights(sample_weight, len(y))
        if sample_domain is not None:
            is_source = inputs.domain_numbers(sample_domain, X) >= 0
            weights = None if weights is None else weights[is_source]
            X, y, sites = inputs.split_by_domain(X, y, sample_domain)
        elif sites:
            inputs.warn_if_searching()
        if weights is not None and not weights.all():  # as if those rows were not there
            if not len(rows := np.flatnonzero(weights)):
                raise UserError(
                    "sample_weight is zero for every sample of the source. Give at least some "
                    "samples a positive weight."
                )
            X, y, weights = inputs.rows_of(X, rows), y[rows], weights[rows]
        names = {SOURCE, *map(domain_name, sites)}
        if len(names) <= len(sites) or "" in names:
            raise UserError(
                f"the targets are named {list(sites)}. Give each a name of its own, which is "
                f"neither empty nor '{SOURCE}'."
            )
        for site, own in labels.items():
            labels[site] = inputs.label_vector(own, _num_samples(sites[site]), type(self).__name__)
        others = {site: ArrayData(own, labels.get(site)) for site, own in sites.items()}
        return {SOURCE: ArrayData(X, y, weights=weights)} | others

    def _keep(self, models: dict[Any, DomainModel]) -> None:
        self.models_ = models
        self._labels = {site: SiteLabels(model) for site, model in models.items()}

    def _by_site(
        self, X: Any, site: Any, sample_domain: Any, apply: Callable[[DomainModel, Any], np.ndarray]
    ) -> np.ndarray:
        """Applies each sample's own site's model, and returns a row for each sample."""
        check_is_fitted(self, "models_")
        with inputs.as_value_errors():
            X = validated(self, X)
            if sample_domain is None:
                return np.asarray(apply(self._model(site), X), float)
            if site is not None:
                raise UserError("both site and sample_domain are given. Give one of them.")
            numbers = inputs.domain_numbers(sample_domain, X)
            found = [
                apply(
                    self._model(SOURCE if n >= 0 else n),
                    inputs.rows_of(X, np.flatnonzero(numbers == n)),
                )
                for n in np.unique(numbers).tolist()
            ]
        return np.concatenate(found, dtype=float)[np.argsort(np.argsort(numbers, kind="stable"))]

    def _request(self) -> Request:
        if not isinstance(self.config, str | ConfigDict):
            raise UserError(
                f"config is a {type(self.config).__name__}, but the first argument names a "
                "config, such as 'folders'. SiteAdapter takes your own classifier as estimator=."
            )
        request = Request.of(self.config, self.overrides)
        note_retired(request.given)
        if (seed := self.random_state) is None:
            return request
        if not isinstance(seed, numbers.Integral):
            seed = check_random_state(seed).randint(2**31 - 1)
        return request.setting({"seed": int(seed)})

    def _model(self, site: Any) -> DomainModel:
        return self.models_[self._site(site)]

    def _target(self, site: Any) -> Any:
        check_is_fitted(self, "models_")
        if (site := self._site(site)) == SOURCE:
            raise UserError(
                "the source has its labels already, so `ask` and `teach` are only for targets. "
                "Fit with targets=, and name one of them with site=."
            )
        return site

    def _site(self, site: Any) -> Any:
        site = self.site if site is None else site
        if site is None and len(self.models_) <= 2:
            return list(self.models_)[-1]
        for known in self.models_:
            if site is not None and domain_name(known) == domain_name(site):
                return known
        cause = "there are several sites" if site is None else f"there is no site {site!r}"
        raise UserError(f"{cause}. Choose with site=, from: {', '.join(map(repr, self.models_))}.")
