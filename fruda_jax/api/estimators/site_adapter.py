"""SiteAdapter: the whole method behind `fit` and `predict`."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from ml_collections import ConfigDict
from sklearn.base import ClassifierMixin
from sklearn.metrics import accuracy_score
from sklearn.utils.validation import _num_samples, check_is_fitted

from fruda_jax.algorithms.estimation.cuts import Cut
from fruda_jax.api.domain_model import DomainModel
from fruda_jax.api.estimators import inputs
from fruda_jax.api.estimators.base import ROUTED, SiteEstimator
from fruda_jax.api.estimators.scorer import Scorer
from fruda_jax.api.estimators.scratch_run import SOURCE, fit_models
from fruda_jax.api.estimators.site_labels import class_of_rows
from fruda_jax.api.estimators.validation import validated
from fruda_jax.data.classes import name_key
from fruda_jax.data.outcomes import horizon


class SiteAdapter(ClassifierMixin, SiteEstimator):
    """A classifier that is trained at a labelled source and adapted to each unlabelled site.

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
    estimator
        Your own fitted classifier, which is then kept, and only checked and recalibrated.

    Attributes
    ----------
    classes_
        The labels, sorted and in their own type.
    models_
        Each site's `DomainModel`, the source first.

    Examples
    --------
    The examples of the methods continue this one.

    >>> import fruda_jax
    >>> from sklearn.datasets import load_iris
    >>> X, y = load_iris(return_X_y=True)
    >>> field = X + 0.5
    >>> adapter = fruda_jax.SiteAdapter().fit(X, y, targets={"field": field})
    >>> adapter.score(field, y) > adapter.score(field, y, site="source")
    True
    """

    estimator = None  # for one that was pickled before it had this parameter
    __metadata_request__predict_proba: ClassVar = ROUTED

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
        """Trains on the source, and adapts the model to each target.

        Parameters
        ----------
        X
            The source's samples: an array, a frame, a sparse matrix or strings.
        y
            Their labels. Under `data.horizon` they are the events, X holds the follow-up, and
            `classes_` are "event" and "none".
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
        SiteAdapter
            This estimator.

        Examples
        --------
        >>> [*adapter.fit(X, y, targets={"field": field}).models_]
        ['source', 'field']
        """
        with inputs.as_value_errors():
            request = self._request().setting({"data.task": "classification"})
            sites = self._sites(request, X, y, targets, sample_domain, sample_weight)
            labels = {site: own.labels for site, own in sites.items() if own.labels is not None}
            classes, codes = inputs.encoded(np.concatenate([*labels.values()]))
            names = [str(label) for label in classes.tolist()]
            if scorer := None if self.estimator is None else Scorer.of(self.estimator, classes):
                request = request.setting({"data.score_column": ",".join(scorer.columns)})
                sites = {
                    site: replace(own, inputs=scorer(own.inputs)) for site, own in sites.items()
                }
            if request.values["data.horizon"]:
                classes, names = np.array(horizon.CLASSES), []
            else:
                parts = np.split(codes, np.cumsum([*map(len, labels.values())]))
                sites |= {
                    s: replace(sites[s], labels=own) for s, own in zip(labels, parts, strict=False)
                }
            self._keep(fit_models(request, sites, names))
        for model in self.models_.values():
            model._scorer = scorer
        self.classes_ = classes
        return self

    def predict_proba(self, X: Any, site: Any = None, sample_domain: Any = None) -> np.ndarray:
        """Predicts each class's probability for each sample.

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
            The probabilities, as (samples, classes), in the order of `classes_`.

        Examples
        --------
        >>> adapter.predict_proba(field).shape
        (150, 3)
        """
        found = self._by_site(X, site, sample_domain, self._of_model)[:, :-1]
        return found / found.sum(axis=1, keepdims=True)  # to the precision of float64

    def predict(self, X: Any, site: Any = None, sample_domain: Any = None) -> np.ndarray:
        """Predicts each sample's label: the likeliest class, unless the site has a cut.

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
            The labels, in the type of `classes_`.

        Examples
        --------
        >>> adapter.predict(field[:2])
        array([0, 0])
        """
        positions = self._by_site(X, site, sample_domain, self._of_model)[:, -1].astype(int)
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
        """Makes `predict` label by a decision threshold for one class, from now on.

        Parameters
        ----------
        positive
            The class that is to be found.
        sensitivity, specificity, threshold
            The aim, from 0 to 1. Give one of the three.
        site
            The site whose model is used. It is needed only with several targets.

        Returns
        -------
        Cut
            Its `threshold`, and the expected `sensitivity`, `specificity` and `precision`.

        Examples
        --------
        >>> adapter.set_cut(2, sensitivity=0.95).sensitivity >= 0.95
        True
        """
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
        """Measures the accuracy on labelled samples.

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
            The accuracy, from 0 to 1.

        Examples
        --------
        >>> adapter.score(field, y) > 0.9
        True
        """
        predicted = self.predict(X, site, sample_domain)
        has_horizon = isinstance(self.models_[SOURCE]._outcome, horizon.Horizon)
        if has_horizon and not np.isin(np.asarray(y, str), horizon.CLASSES).all():
            raise inputs.InvalidInput(
                "with data.horizon set, `score` needs y to hold the classes 'event' and 'none'. "
                "For figures that allow for censoring, give the data with its follow-up times to "
                "`fruda_jax.run`, and read its results."
            )
        return float(accuracy_score(y, predicted, sample_weight=sample_weight))

    def teach(
        self,
        X: Any,
        labels: Mapping[int, Any] | None = None,
        site: Any = None,
        *,
        mix: Any = None,
        new_classes: Iterable[Any] = (),
    ) -> "SiteAdapter":
        """Improves a target's model with a few labels, or with its known class prior.

        Parameters
        ----------
        X
            The site's samples.
        labels
            A mapping from positions in X to labels. Labels add up over calls.
        site
            The site whose model is used. It is needed only with several targets.
        mix
            The known class prior at the site, as `{"ill": 0.2}`.
        new_classes
            The classes among the labels that y lacked, to confirm that they are no typos.

        Returns
        -------
        SiteAdapter
            This estimator.

        Examples
        --------
        >>> rows = adapter.ask(field, 5)
        >>> adapter.teach(field, dict(zip(rows, y[rows]))).score(field, y) > 0.9
        True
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
        """Each target's estimated AUC, in %, which needs no labels."""
        return {site: model.expected_auc for site, model in list(self.models_.items())[1:]}

    @property
    def expected_accuracy_(self) -> dict[Any, float | None]:
        """Each target's estimated accuracy, in %, which needs no labels."""
        return {site: model.expected_accuracy for site, model in list(self.models_.items())[1:]}

    @property
    def expected_range_(self) -> dict[Any, tuple[float, float] | None]:
        """Each target's range of accuracies, which should hold the truth nine times in ten."""
        return {site: model.expected_range for site, model in list(self.models_.items())[1:]}

    def _of_model(self, model: DomainModel, X: Any) -> np.ndarray:
        """The probabilities of `classes_`, and last each sample's position among them."""
        own, columns = model.probabilities(X), self._columns(model)
        found = np.zeros((len(own), len(self.classes_)))
        found[:, columns] = own
        return np.c_[found, columns[model._labels(own)]]

    def _columns(self, model: DomainModel) -> np.ndarray:
        """Where a model's classes stand in `classes_`. Another site may have been taught more."""
        if not any(each._record.new_classes for each in self.models_.values()):
            return np.arange(len(self.classes_))
        places = {name_key(str(label)): at for at, label in enumerate(self.classes_.tolist())}
        return np.array([places[name_key(name)] for name in model.classes])
