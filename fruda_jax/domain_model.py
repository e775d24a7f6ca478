"""One domain's model, as Python programs and the commands use it."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from fruda_jax.config.schema import Settings
from fruda_jax.data import readers
from fruda_jax.data.domain import Samples, Task
from fruda_jax.errors import UserError
from fruda_jax.models.network import Model, Network
from fruda_jax.protocol import inference
from fruda_jax.protocol.methods import build_network
from fruda_jax.runs import exporting
from fruda_jax.runs.records import Record
from fruda_jax.teaching.lessons import Lessons

PathLike = str | os.PathLike[str]


class DomainModel:
    """A domain's final model. Get one from `load_model`."""

    def __init__(
        self,
        settings: Settings,
        task: Task,
        model: Model,
        record: Record,
        lessons: Lessons | None = None,
    ) -> None:
        self._settings, self._task, self._model, self._record = settings, task, model, record
        self._network: Network = build_network(settings, task)
        self._lessons = lessons
        self.classes: tuple[str, ...] = task.classes

    @property
    def trusted(self) -> bool:
        return self._record.trusted

    @property
    def expected_accuracy(self) -> float | None:
        """At its own site, in %. None for a model of version 0.1."""
        return self._record.expected_accuracy

    @property
    def expected_range(self) -> tuple[float, float] | None:
        """Holds the true accuracy nine times in ten."""
        span = self._record.expected_range
        return (span[0], span[1]) if span else None

    @property
    def data_warnings(self) -> list[dict[str, Any]]:
        """What was noticed in the site's data: each has `column`, `message` and `open`."""
        return [dict(warning) for warning in self._record.data_warnings]

    def probabilities(self, inputs: Any) -> np.ndarray:
        """(samples, classes), for arrays and frames like those that `run` takes."""
        return self._probabilities(self._samples(inputs))

    def predict(self, inputs: Any) -> list[str]:
        return [self.classes[index] for index in self.probabilities(inputs).argmax(axis=1)]

    def predict_files(self, paths: PathLike | Iterable[PathLike]) -> list[tuple[str, str, float]]:
        """(path, label, confidence) for each file in these files and folders, or table row."""
        rows = zip(*self._probabilities_of_files(paths), strict=True)
        return [(name, self.classes[row.argmax()], float(row.max())) for name, row in rows]

    def export(self, folder: PathLike) -> None:
        """Writes model.safetensors, and model.jaxexport: any batch of samples to probabilities."""
        exporting.export(Path(folder), self._network, self._model, self._task)

    def ask(self, count: int = 20, *, data: Any = None) -> list[Any]:
        """The site's samples that are most worth labelling: paths, or row numbers from 0.

        `data` is needed where `run` was given it, or where the files have moved.
        """
        return self._stored().ask(count, data)

    def teach(
        self, labels: Any = None, *, data: Any = None, use_target_labels: bool = False
    ) -> "DomainModel":
        """Improves this model and stores it, beside the earlier one. Labels add up over calls.

        `labels` maps what `ask` gave to classes, or is the path of a table with `path,label`.
        `use_target_labels` takes those that the site's training samples already have.
        """
        self._model, self._record = self._stored().teach(labels, data, use_target_labels)
        return self

    def _stored(self) -> Lessons:
        if self._lessons is None:
            raise UserError("this model has no workdir. Use its SiteAdapter's ask and teach.")
        return self._lessons

    def _samples(self, inputs: Any) -> Samples:
        return readers.samples_from_arrays(inputs, self._task, self._settings.data)

    def _probabilities_of_files(
        self, paths: PathLike | Iterable[PathLike]
    ) -> tuple[list[str], np.ndarray]:
        files = [Path(p) for p in ([paths] if isinstance(paths, str | os.PathLike) else paths)]
        names, samples = readers.read_for_prediction(files, self._task, self._settings.data)
        return names, self._probabilities(samples)

    def _column(self, paths: list[Path], name: str) -> list[str]:
        return readers.read_column(paths, name, self._task, self._settings.data)

    def _probabilities(self, samples: Samples) -> np.ndarray:
        if not len(samples):
            return np.zeros((0, len(self.classes)), np.float32)
        return inference.probabilities(self._network, self._model, samples)
