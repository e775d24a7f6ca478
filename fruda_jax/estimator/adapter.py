"""SiteAdapter: the whole method behind `fit` and `predict`."""

import numbers
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from ml_collections import ConfigDict
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.metrics import accuracy_score
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import _num_samples, check_is_fitted

from fruda_jax.config.request import Request
from fruda_jax.config.retired import note_retired
from fruda_jax.config.schema import domain_name
from fruda_jax.data.readers import ArrayData
from fruda_jax.domain_model import DomainModel
from fruda_jax.errors import UserError
from fruda_jax.estimator import inputs, weighting
from fruda_jax.estimator.fitting import SOURCE, fit_models
from fruda_jax.estimator.labels import SiteLabels, class_of_rows
from fruda_jax.estimator.validation import validated

_ROUTED = {"site": True, "sample_domain": True}


class SiteAdapter(ClassifierMixin, BaseEstimator):
    """A classifier that is trained at a labelled source and adapted to each unlabelled site.

        SiteAdapter().fit(X, y, targets={"clinic": X2}).predict(X3, site="clinic")

    Parameters
    ----------
    config, overrides : as `fruda_jax.run` takes them.
    site : whose model is used when a call names none. With one target that is the default, and
        with none the source, whose name is "source".
    random_state : the config's `seed`, unless None.

    Attributes
    ----------
    classes_ : the labels, sorted and in their own type.
    models_ : each site's `DomainModel`, the source first.
    expected_accuracy_, expected_range_ : each target's, in %, estimated without its labels.
    data_warnings_ : each site's findings, as in results.json. `fit` also raises a DataWarning.
    """

    __metadata_request__fit: ClassVar = {"targets": True, "sample_domain": True}
    __metadata_request__predict: ClassVar = _ROUTED
    __metadata_request__predict_proba: ClassVar = _ROUTED
    __metadata_request__score: ClassVar = _ROUTED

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
    ) -> "SiteAdapter":
        """`targets` maps names to samples in the form of X, in the order in which they are adapted.

        With skada's `sample_domain`, X holds the targets too, and their numbers are their names.
        A `sample_weight` counts a row so many times over.
        """
        with inputs.as_value_errors():
            if targets is not None and sample_domain is not None:
                raise UserError("both targets and sample_domain are given. Give one of them.")
            request, sites = self._request(), inputs.named_targets(targets)
            X = validated(self, X, reset=True)
            y = inputs.label_vector(y, _num_samples(X))
            sites = {site: validated(self, samples) for site, samples in sites.items()}
            weights = weighting.checked(sample_weight, len(y))
            if sample_domain is not None:
                is_source = inputs.domain_numbers(sample_domain, X) >= 0
                weights = None if weights is None else weights[is_source]
                X, y, sites = inputs.split_by_domain(X, y, sample_domain)
            elif sites:
                inputs.warn_if_searching()
            if weights is not None:
                rows = weighting.repeated_rows(weights)
                X, y = inputs.rows_of(X, rows), y[rows]
            classes, codes = inputs.encoded(y)
            names = [str(label) for label in classes.tolist()]
            self.models_ = fit_models(request, ArrayData(X, codes), sites, names)
        self.classes_ = classes
        self._labels = {site: SiteLabels(model) for site, model in self.models_.items()}
        return self

    def predict_proba(self, X: Any, site: Any = None, sample_domain: Any = None) -> np.ndarray:
        """(samples, classes). With `sample_domain`, each sample gets its own site's model."""
        check_is_fitted(self, "models_")
        with inputs.as_value_errors():
            X = validated(self, X)
            if sample_domain is None:
                found = self._model(site).probabilities(X).astype(float)
            elif site is not None:
                raise UserError("both site and sample_domain are given. Give one of them.")
            else:
                numbers = inputs.domain_numbers(sample_domain, X)
                found = np.empty((len(numbers), len(self.classes_)))
                for number in np.unique(numbers).tolist():
                    rows = np.flatnonzero(numbers == number)
                    model = self._model(SOURCE if number >= 0 else number)
                    found[rows] = model.probabilities(inputs.rows_of(X, rows))
        return found / found.sum(axis=1, keepdims=True)  # to the precision of float64

    def predict(self, X: Any, site: Any = None, sample_domain: Any = None) -> np.ndarray:
        likeliest = self.predict_proba(X, site, sample_domain).argmax(axis=1)
        return self.classes_[likeliest]

    def score(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        site: Any = None,
        sample_domain: Any = None,
    ) -> float:
        """The accuracy, from 0 to 1."""
        predicted = self.predict(X, site, sample_domain)
        return float(accuracy_score(y, predicted, sample_weight=sample_weight))

    def ask(self, X: Any, count: int = 20, site: Any = None) -> np.ndarray:
        """The positions in X, the site's samples, of those that are most worth labelling."""
        with inputs.as_value_errors():
            site = self._target(site)
            return self._labels[site].ask(validated(self, X), count)

    def teach(self, X: Any, labels: Mapping[int, Any], site: Any = None) -> "SiteAdapter":
        """Improves the site's model with `{position in X: label}`. Labels add up over calls."""
        with inputs.as_value_errors():
            site, X = self._target(site), validated(self, X)
            labelled = class_of_rows(labels, self.classes_, _num_samples(X))
            self.models_[site] = self._labels[site].teach(X, labelled)
        return self

    @property
    def expected_accuracy_(self) -> dict[Any, float | None]:
        return {site: model.expected_accuracy for site, model in list(self.models_.items())[1:]}

    @property
    def expected_range_(self) -> dict[Any, tuple[float, float] | None]:
        return {site: model.expected_range for site, model in list(self.models_.items())[1:]}

    @property
    def data_warnings_(self) -> dict[Any, list[dict[str, Any]]]:
        return {site: model.data_warnings for site, model in self.models_.items()}

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = tags.input_tags.three_d_array = True
        tags.input_tags.string = True
        return tags

    def _request(self) -> Request:
        if not isinstance(self.config, str | ConfigDict):
            raise UserError(
                f"config is a {type(self.config).__name__}. SiteAdapter trains its own model, and "
                'wraps no other: leave the first argument out, or name a config, as "folders".'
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
            raise UserError("the source has its labels. Fit with targets=, and name one of them.")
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
