"""One domain's model, as Python programs and the commands use it."""

import copy
import dataclasses
import logging
import os
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from fruda_jax.algorithms.estimation import cuts
from fruda_jax.algorithms.estimation.cuts import Cut
from fruda_jax.api.explanation.steps import made_up_rows
from fruda_jax.api.explanation.tables import Explanation, require_table
from fruda_jax.config.schema import Settings
from fruda_jax.data import readers
from fruda_jax.data.classes import class_at
from fruda_jax.data.domain import Samples, Task
from fruda_jax.data.layout.names import listed
from fruda_jax.data.outcomes import Outcome, outcome_of
from fruda_jax.data.rows import Subset
from fruda_jax.lifecycle.drift import baselines, monitor
from fruda_jax.lifecycle.drift.monitor import Check
from fruda_jax.lifecycle.drift.two_sample import Baseline, Differences, compared
from fruda_jax.models.network import Model, Network
from fruda_jax.protocol import inference
from fruda_jax.protocol.networks import build_network
from fruda_jax.runs import export
from fruda_jax.runs import verdict as verdicts
from fruda_jax.runs.checkpoints import NO_EXTRAS, Extras
from fruda_jax.runs.formatting import format_amount, format_expected
from fruda_jax.runs.records import Record
from fruda_jax.runs.verdict import Verdict
from fruda_jax.runtime.errors import UserError
from fruda_jax.teaching.stored_site import StoredSite

PathLike = str | os.PathLike[str]


class DomainModel:
    """One site's final model, with its verdict and its estimates. `load_model` opens one.

    Attributes
    ----------
    classes
        The classes' names as text, in the order of the probabilities. For regression it is empty.
    cut
        The decision threshold that `with_cut` has set and what to expect of it, or else None.

    Examples
    --------
    The examples of the methods continue this one.

    >>> import fruda_jax
    >>> from sklearn.datasets import load_iris
    >>> X, y = load_iris(return_X_y=True)
    >>> field = X + 0.5
    >>> _ = fruda_jax.run("iris", data={"lab": (X, y), "field": field})
    >>> model = fruda_jax.load_model("iris", "field")
    >>> model.classes, model.trusted
    (('0', '1', '2'), True)
    """

    # A model that was pickled before these were added lacks them.
    cut: Cut | None = None
    _extras: Extras = NO_EXTRAS
    _stored_site: StoredSite | None = None
    _aim: dict[str, Any] | None = None
    _baseline: Baseline | None = None
    _source: Model | None = None  # of a table alone, for `explain`
    _scorer: Callable[[Any], Any] | None = None  # adds the probabilities of the user's estimator

    def __init__(
        self,
        settings: Settings,
        task: Task,
        model: Model,
        record: Record,
        extras: Extras = NO_EXTRAS,
        stored: StoredSite | None = None,
        baseline: Baseline | None = None,
        source: Model | None = None,
    ) -> None:
        self._settings, self._task, self._stored_site = settings, task, stored
        self._baseline, self._source = baseline, source
        self._record = Record("", 0)
        self._become(model, record, extras)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_lessons" in state:  # its name in version 0.2
            self._stored_site = vars(self).pop("_lessons")

    def __repr__(self) -> str:
        expected = f"accuracy {format_expected(self.expected_accuracy, self.expected_range)}"
        if self.is_regression:
            expected = f"RMSE {format_amount(self.expected_rmse)}"
        labels = f"{len(self.classes)} classes" if self.classes else "numbers"
        site = self._record.domain
        return f"<DomainModel of {site!r}: {labels}, expected {expected}, {self.verdict}>"

    def _become(self, model: Model, record: Record, extras: Extras) -> None:
        shared = self._task.classes[: len(self._task.classes) - len(self._record.new_classes)]
        self.classes: tuple[str, ...] = (*shared, *record.new_classes)
        self._task = dataclasses.replace(self._task, classes=self.classes)
        self._network: Network = build_network(self._settings, self._task)
        self._model, self._record, self._extras = model, record, extras
        if self._aim:
            self.cut = self.with_cut(**self._aim).cut

    @property
    def trusted(self) -> bool:
        """Whether the `verdict` is that the model is fit for use at its site."""
        return self.verdict.trusted

    @property
    def verdict(self) -> Verdict:
        """Whether the model is fit for use and why, as text such as "trusted" or "refuted"."""
        return verdicts.of_record(self._record)

    @property
    def expected_accuracy(self) -> float | None:
        """The estimated accuracy at the model's site, in %. A model of version 0.1 has None."""
        return self._record.expected_accuracy

    @property
    def is_regression(self) -> bool:
        """Whether the labels are numbers."""
        return self._task.is_regression

    @property
    def expected_rmse(self) -> float | None:
        """A regressor's estimated RMSE at its site, in the label's unit."""
        return self._record.expected_rmse

    @property
    def expected_auc(self) -> float | None:
        """The estimated AUC at the model's site, in %, as a mean over the classes."""
        return self._record.expected_auc

    @property
    def expected_range(self) -> tuple[float, float] | None:
        """Two accuracies, in %, between which the true one should lie nine times in ten."""
        span = self._record.expected_range
        return (span[0], span[1]) if span else None

    @property
    def data_warnings(self) -> list[dict[str, Any]]:
        """What was noticed in the site's data: each has `column`, `message` and `open`."""
        return [finding.stored() for finding in self._record.data_warnings]

    def probabilities(self, inputs: Any) -> np.ndarray:
        """Predicts each class's probability for each sample.

        Parameters
        ----------
        inputs
            Samples in memory, as `run` takes them. The columns of a frame match by name.

        Returns
        -------
        numpy.ndarray
            The probabilities, as (samples, classes).

        Examples
        --------
        >>> model.probabilities(field).shape
        (150, 3)
        """
        self._require_classes("probabilities")
        return self._outputs_of(inputs)

    def predict_range(self, inputs: Any) -> np.ndarray:
        """Predicts a regressor's 90% interval for each sample.

        Parameters
        ----------
        inputs
            Samples in memory, as `run` takes them. The columns of a frame match by name.

        Returns
        -------
        numpy.ndarray
            The low and the high ends, as (samples, 2).

        Examples
        --------
        >>> data = {"lab": (X[:, :3], X[:, 3]), "field": field[:, :3]}
        >>> _ = fruda_jax.run("widths", data=data, overrides={"data.task": "regression"})
        >>> fruda_jax.load_model("widths", "field").predict_range(field[:, :3]).shape
        (150, 2)
        """
        if not self.is_regression:
            raise UserError(
                "this model's labels are classes, so it predicts no range. Use `probabilities` "
                "instead."
            )
        return self._outputs_of(inputs)[:, 1:]

    def predict(self, inputs: Any) -> list[Any]:
        """Predicts each sample's label: the likeliest class, unless the model has a cut.

        Parameters
        ----------
        inputs
            Samples in memory, as `run` takes them. The columns of a frame match by name.

        Returns
        -------
        list
            The classes' names, or for regression numbers.

        Examples
        --------
        >>> model.predict(field[:2])
        ['0', '0']
        """
        return [row[0] for row in self._predicted(self._outputs_of(inputs))]

    def predict_files(self, paths: PathLike | Iterable[PathLike]) -> list[tuple[Any, ...]]:
        """Predicts the label of each file, or of each row of a table.

        Parameters
        ----------
        paths
            A file or a folder, or several.

        Returns
        -------
        list of tuple
            `(path, label, confidence)`, or for regression `(path, value, low, high)`.

        Examples
        --------
        >>> import numpy as np
        >>> np.savez("new.npz", features=field)
        >>> model.predict_files("new.npz")[0][:2]
        ('new.npz:1', '0')
        """
        names, outputs = self._outputs_of_files(paths)
        return [(name, *row) for name, row in zip(names, self._predicted(outputs), strict=True)]

    def with_cut(
        self,
        positive: Any,
        *,
        sensitivity: float | None = None,
        specificity: float | None = None,
        threshold: float | None = None,
        inputs: Any = None,
    ) -> "DomainModel":
        """Makes a copy of the model that labels by a decision threshold for one class.

        Parameters
        ----------
        positive
            The class that is to be found.
        sensitivity, specificity, threshold
            The aim, from 0 to 1. Give one of the three.
        inputs
            The samples on which the threshold is chosen. By default they are those that the model
            has adapted to. No labels are needed.

        Returns
        -------
        DomainModel
            The copy, whose `cut` has the expected sensitivity, specificity and precision.

        Examples
        --------
        >>> model.with_cut("2", sensitivity=0.95).cut.sensitivity >= 0.95
        True
        """
        aim = {"sensitivity": sensitivity, "specificity": specificity, "threshold": threshold}
        risks = None if inputs is None else self.probabilities(inputs)
        return self._with_cut(positive, aim, risks)

    def _with_cut(
        self, positive: Any, aim: dict[str, Any], risks: np.ndarray | None
    ) -> "DomainModel":
        self._require_classes("cut")
        at, wanted = class_at(positive, self.classes, "the cut"), cuts.checked_aim(**aim)
        if risks is None and (risks := self._extras.risks) is None:
            raise UserError(
                "this model was made by an earlier version of fruda_jax, which stored no "
                "probabilities to choose a cut from. Give samples of the site: files for `fruda "
                "predict`, or inputs= in Python."
            )
        other = copy.copy(self)
        other.cut = cuts.choose(self.classes[at], risks[:, at], *wanted)
        other._aim = {"positive": positive, **aim}
        return other

    @property
    def _outcome(self) -> Outcome:
        return outcome_of(self._task)

    def _predicted(self, outputs: np.ndarray) -> Iterator[tuple[Any, ...]]:
        return self._outcome.predicted(outputs, self._labels(outputs))

    def _labels(self, probabilities: np.ndarray) -> np.ndarray:
        if self.cut is None:
            return probabilities.argmax(axis=1)
        return self.cut.labels(probabilities, self.classes.index(self.cut.positive))

    def explain(self, inputs: Any = None, *, positive: Any = None) -> list[dict[str, Any]]:
        """The terms of a table's model, beside those of the source's, the most important first.

        Parameters
        ----------
        inputs
            Rows over which the steps and importances are taken. By default they are the site's
            own, but an estimator's model keeps nothing of those.
        positive
            The class whose odds are meant. By default it is the rarer of two, and of more classes
            each in turn, against the commonest.

        Returns
        -------
        list of dict
            Each has `column`, `class`, `against`, `from`, `to`, `odds_ratio` and `importance`, and
            the last two again as `source_odds_ratio` and `source_importance`. Only a linear model
            has steps and ratios. For numbers, `effect` takes the place of the ratio.

        Examples
        --------
        >>> term = model.explain(positive="2")[0]
        >>> term["class"], term["importance"] > 25
        ('2', True)
        """
        explanation = self._explanation(positive)
        if inputs is not None:
            samples = self._drawn(self._samples(inputs))
            return explanation.terms(samples[np.arange(len(samples))])
        if self._baseline is None:
            raise UserError(
                "this model keeps nothing of its site's values, which `explain` needs. In Python, "
                "pass some of the site's rows to `explain`. For a workdir made before version "
                "0.5, run the command that made it again: that trains nothing."
            )
        return explanation.terms(made_up_rows(self._task, self._baseline))

    def contributions(self, inputs: Any, *, positive: Any = None) -> list[dict[str, Any]]:
        """How much each column of a table adds to each row's log odds, or to its value.

        Parameters
        ----------
        inputs
            The rows, as `predict` takes them.
        positive
            As for `explain`. With several classes, each row has an entry for each.

        Returns
        -------
        list of dict
            Each has `class`, `against`, `logit`, `baseline` and the columns' names. The baseline is
            the logit of a row with the site's means, and with the columns it adds up to the row's
            own. For numbers, `value` takes the place of the first three.

        Examples
        --------
        >>> model.contributions(field[-1:], positive="2")[0]["logit"] > 0
        True
        """
        explanation, samples = self._explanation(positive), self._samples(inputs)
        self._warn_of_drift(samples)
        return [row for rows in explanation.contributions(samples) for row in rows]

    def _explanation(self, positive: Any) -> Explanation:
        require_table(self._task)
        known = np.array(self._record.class_prior or self._record.origin_prior)[: len(self.classes)]
        prior = np.pad(known, (0, len(self.classes) - len(known)))
        return Explanation(self._task, self._network, self._model, self._source, prior, positive)

    def check(self, paths: PathLike | Iterable[PathLike]) -> list[Check]:
        """Checks whether new files have drifted from the site's data. The workdir keeps the result.

        Parameters
        ----------
        paths
            A file or a folder of samples, or several.

        Returns
        -------
        list of Check
            One for each, with `path`, `samples`, `drifted`, the columns that have `moved`, the % of
            `unfamiliar` samples, and `expected_accuracy` or `expected_rmse`.

        Examples
        --------
        >>> import numpy as np
        >>> np.savez("later.npz", features=field * 3)
        >>> model.check("later.npz")[0].drifted
        True
        """
        site, checks = self._stored(), []
        for path in readers.units_to_check(_paths(paths), self._task):
            samples = readers.read_for_prediction(path, self._task, self._settings.data)[1]
            checks.append(self._checked(str(path), samples))
        try:
            monitor.log_checks(site.workdir, site.name, checks)
        except UserError as error:  # the workdir may be another user's
            logging.getLogger("fruda_jax").warning(
                "the check is not kept in the workdir: %s", error
            )
        return checks

    def _checked(self, path: str, samples: Samples) -> Check:
        if (found := self._differences(samples)) is None:
            raise UserError(
                "this model has nothing to compare with: models made before version 0.5 keep no "
                "summary of their site's data. Run the command that made it once more: that "
                "trains nothing."
            )
        moved, unfamiliar = monitor.moved_columns(found, self._task), found.is_unfamiliar.mean()
        lost = monitor.lost_share(moved, unfamiliar, self._task)
        outputs = inference.probabilities(self._network, self._model, self._drawn(samples))
        accuracy, rmse, risks = None, None, self._extras.risks
        if self.is_regression:
            rmse = monitor.expected_rmse(self._model, outputs - self._task.label_origin, lost)
        else:
            accuracy = monitor.expected_accuracy(self._record, risks, outputs, lost)
        columns = [each.column for each in moved]
        return Check(path, len(samples), accuracy, rmse, 100 * float(unfamiliar), columns)

    def _drawn(self, samples: Samples) -> Samples:
        return Subset(samples, baselines.drawn(len(samples), self._model))

    def _differences(self, samples: Samples) -> Differences | None:
        if self._baseline is None:
            return None
        rows = baselines.columns_of(self._drawn(samples), self._task, self._network, self._model)
        weights = monitor.weights_of(self._task, rows.shape[1])
        return compared(self._baseline, rows, weights, monitor.categories(self._task))

    def export(self, folder: PathLike) -> None:
        """Writes the model for serving, as model.safetensors, model.jaxexport and model.onnx.

        Parameters
        ----------
        folder
            Where the files go. It is made if need be.

        Examples
        --------
        >>> import os
        >>> model.export("served")
        >>> "model.onnx" in os.listdir("served")
        True
        """
        missing = listed(self._settings.data.missing)
        parts = self._network, self._model, self._task, self.cut
        export.export(Path(folder), *parts, missing, self.verdict)

    def ask(self, count: int = 20, *, data: Any = None) -> list[Any]:
        """Lists the site's samples that are most worth labelling.

        Parameters
        ----------
        count
            How many.
        data
            The site's data. It is needed if the run was given it in memory, or if the files have
            moved.

        Returns
        -------
        list
            Their paths, or their row numbers from 0.

        Examples
        --------
        >>> len(model.ask(5, data=field))
        5
        """
        return self._stored().ask(count, data)

    def teach(
        self,
        labels: Any = None,
        *,
        data: Any = None,
        use_target_labels: bool = False,
        mix: Any = None,
        new_classes: Iterable[Any] = (),
        mean: float | None = None,
        names: Any = None,
        names_model: PathLike | None = None,
    ) -> "DomainModel":
        """Improves this model with labels or other knowledge of its site.

        The workdir keeps the earlier model too, and labels add up over calls.

        Parameters
        ----------
        labels
            A mapping from what `ask` gave to labels, or the path of a table with `path,label`.
        data
            The site's data. It is needed if the run was given it in memory, or if the files have
            moved.
        use_target_labels
            Whether to train on the labels that the site's training samples already have.
        mix
            The known class prior at the site, as `{"ill": 0.2}`.
        new_classes
            The classes among the labels that the source lacks, to confirm that they are no typos.
        mean
            For regression, the known mean of the site's labels.
        names
            True has SigLIP label a site's photographs by the classes' names. It may also map
            classes to descriptions, or be the path of a table with `class,description`.
        names_model
            Another SigLIP, or a folder with its files.

        Returns
        -------
        DomainModel
            This model, which has changed in place.

        Examples
        --------
        >>> rows = model.ask(5, data=field)
        >>> model.teach({row: y[row] for row in rows}, data=field) is model
        True
        """
        known = use_target_labels, mix, new_classes, mean, names, names_model
        self._become(*self._stored().teach(labels, data, *known))
        return self

    def _stored(self) -> StoredSite:
        if self._stored_site is None:
            raise UserError(
                "this model has no workdir. Call `ask` and `teach` on the SiteAdapter or "
                "SiteRegressor that made it."
            )
        return self._stored_site

    def _require_classes(self, what: str) -> None:
        if not self.classes:
            raise UserError(f"this model's labels are {self._outcome.noun}, so it has no {what}.")

    def _outputs_of(self, inputs: Any) -> np.ndarray:
        return self._outputs(self._samples(inputs))

    def _samples(self, inputs: Any) -> Samples:
        inputs = self._scorer(inputs) if self._scorer else inputs
        return readers.samples_from_arrays(inputs, self._task, self._settings.data)

    def _outputs_of_files(
        self, paths: PathLike | Iterable[PathLike]
    ) -> tuple[list[str], np.ndarray]:
        names, samples = self._samples_of_files(paths)
        return names, self._outputs(samples)

    def _samples_of_files(self, paths: PathLike | Iterable[PathLike]) -> tuple[list[str], Samples]:
        return readers.read_for_prediction(_paths(paths), self._task, self._settings.data)

    def _column(self, paths: list[Path], name: str) -> list[str]:
        return readers.read_column(paths, name, self._task, self._settings.data)

    def _outputs(self, samples: Samples) -> np.ndarray:
        """Each sample's probabilities, or for regression its value and the ends of its range."""
        if not len(samples):
            return np.zeros((0, len(self.classes) or 3), np.float32)
        self._warn_of_drift(samples)
        return inference.probabilities(self._network, self._model, samples)

    def _warn_of_drift(self, samples: Samples) -> None:
        if (found := self._differences(samples)) is not None:
            moved = monitor.moved_columns(found, self._task)
            if warning := monitor.warning(moved, self._record.domain):
                logging.getLogger("fruda_jax").warning("%s", warning)


def _paths(given: PathLike | Iterable[PathLike]) -> list[Path]:
    return [Path(path) for path in ([given] if isinstance(given, str | os.PathLike) else given)]
