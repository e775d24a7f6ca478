"""SiteAdapter: the whole method behind `fit` and `predict`."""

import numbers
from collections.abc import Iterable, Mapping
from typing import Any, ClassVar

import numpy as np
from ml_collections import ConfigDict
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.metrics import accuracy_score
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import _num_samples, check_is_fitted

from fruda_jax.algorithms.cuts import Cut
from fruda_jax.config.request import Request
from fruda_jax.config.retired import note_retired
from fruda_jax.config.schema import domain_name
from fruda_jax.data.classes import name_key
from fruda_jax.data.readers import ArrayData
from fruda_jax.domain_model import DomainModel
from fruda_jax.errors import UserError
from fruda_jax.estimator import inputs, weighting
from fruda_jax.estimator.fitting import SOURCE, fit_models
from fruda_jax.estimator.labels import SiteLabels, class_of_rows
from fruda_jax.estimator.scores import Scorer
from fruda_jax.estimator.validation import validated

_ROUTED = {"site": True, "sample_domain": True}


class SiteAdapter(ClassifierMixin, BaseEstimator):
    """A classifier that is trained at a labelled source and adapted to each unlabelled site.

        SiteAdapter().fit(X, y, targets={"clinic": X2}).predict(X3, site="clinic")

    Parameters
    ----------
    config, overrides : as `fruda_jax.run` takes them.
    estimator : your own fitted classifier, which is then kept, and only checked and recalibrated.
    site : whose model is used when a call names none. With one target that is the default, and
        with none the source, whose name is "source".
    random_state : the config's `seed`, unless None.

    Attributes
    ----------
    classes_ : the labels, sorted and in their own type.
    models_ : each site's `DomainModel`, the source first.
    expected_accuracy_, expected_range_, expected_auc_ : each target's, in %, without its labels.
    data_warnings_ : each site's findings, as in results.json. `fit` also raises a DataWarning.
    """

    estimator = None  # for one that was pickled before it had this parameter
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
        estimator: Any = None,
    ) -> None:
        self.estimator = estimator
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
            if scorer := None if self.estimator is None else Scorer.of(self.estimator, classes):
                request = request.setting({"data.score_column": ",".join(scorer.columns)})
                X, sites = scorer(X), {site: scorer(samples) for site, samples in sites.items()}
            self.models_ = fit_models(request, ArrayData(X, codes), sites, names)
        for model in self.models_.values():
            model._scorer = scorer
        self.classes_ = classes
        self._labels = {site: SiteLabels(model) for site, model in self.models_.items()}
        return self

    def predict_proba(self, X: Any, site: Any = None, sample_domain: Any = None) -> np.ndarray:
        """(samples, classes). With `sample_domain`, each sample gets its own site's model."""
        found = self._predicted(X, site, sample_domain)[0]
        return found / found.sum(axis=1, keepdims=True)  # to the precision of float64

    def predict(self, X: Any, site: Any = None, sample_domain: Any = None) -> np.ndarray:
        """The likeliest class, unless the site has a cut."""
        positions = self._predicted(X, site, sample_domain)[1]
        return self.classes_[positions]

    def set_cut(
        self,
        positive: Any,
        *,
        sensitivity: float | None = None,
        specificity: float | None = None,
        threshold: float | None = None,
        site: Any = None,
    ) -> Cut | None:
        """From now on `predict` labels by a cut for this class. Returns what to expect of it."""
        check_is_fitted(self, "models_")
        with inputs.as_value_errors():
            aim = {"sensitivity": sensitivity, "specificity": specificity, "threshold": threshold}
            model = self.models_[self._site(site)] = self._model(site)._with_cut(
                positive, aim, None
            )
        return model.cut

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

    def teach(
        self,
        X: Any,
        labels: Mapping[int, Any] | None = None,
        site: Any = None,
        *,
        mix: Any = None,
        new_classes: Iterable[Any] = (),
    ) -> "SiteAdapter":
        """Improves the site's model with `{position in X: label}`. Labels add up over calls.

        `mix` maps classes to their known shares there. `new_classes` confirms those that y lacked.
        """
        with inputs.as_value_errors():
            site, X = self._target(site), validated(self, X)
            before, new = (
                self.models_[site],
                [new_classes] if isinstance(new_classes, str) else [*new_classes],
            )
            own = self.classes_[self._columns(before)].tolist()
            own = np.array(
                [*own, *(label for label in dict.fromkeys(new) if label not in own)], object
            )
            given = (
                {}
                if labels is None and mix is not None
                else class_of_rows(labels, own, _num_samples(X))
            )
            model = self._labels[site].teach(X, given, tuple(map(str, own)), mix)
            self.models_[site] = model.with_cut(**before._aim) if before._aim else model
        self.classes_ = np.union1d(self.classes_, new) if new else self.classes_
        return self

    @property
    def expected_auc_(self) -> dict[Any, float | None]:
        return {site: model.expected_auc for site, model in list(self.models_.items())[1:]}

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

    def _predicted(self, X: Any, site: Any, sample_domain: Any) -> tuple[np.ndarray, np.ndarray]:
        """The probabilities of `classes_`, and each sample's position among them."""
        check_is_fitted(self, "models_")
        with inputs.as_value_errors():
            X = validated(self, X)
            if sample_domain is None:
                return self._of_model(self._model(site), X)
            if site is not None:
                raise UserError("both site and sample_domain are given. Give one of them.")
            numbers = inputs.domain_numbers(sample_domain, X)
            found, labels = (
                np.empty((len(numbers), len(self.classes_))),
                np.empty(len(numbers), int),
            )
            for number in np.unique(numbers).tolist():
                rows, model = (
                    np.flatnonzero(numbers == number),
                    self._model(SOURCE if number >= 0 else number),
                )
                found[rows], labels[rows] = self._of_model(model, inputs.rows_of(X, rows))
        return found, labels

    def _of_model(self, model: DomainModel, X: Any) -> tuple[np.ndarray, np.ndarray]:
        own, columns = model.probabilities(X), self._columns(model)
        found = np.zeros((len(own), len(self.classes_)))
        found[:, columns] = own
        return found, columns[model._labels(own)]

    def _columns(self, model: DomainModel) -> np.ndarray:
        """Where a model's classes stand in `classes_`. Another site may have been taught more."""
        if not any(each._record.new_classes for each in self.models_.values()):
            return np.arange(len(self.classes_))
        places = {name_key(str(label)): at for at, label in enumerate(self.classes_.tolist())}
        return np.array([places[name_key(name)] for name in model.classes])

    def _request(self) -> Request:
        if not isinstance(self.config, str | ConfigDict):
            raise UserError(
                f"config is a {type(self.config).__name__}. Give your own fitted classifier as "
                'estimator=. The first argument names a config, as "folders".'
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
