"""One domain's model, as Python programs and the commands use it."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from fruda_jax.config.schema import Settings
from fruda_jax.data import readers
from fruda_jax.data.domain import Samples, Task
from fruda_jax.models.network import Model, Network
from fruda_jax.protocol import inference
from fruda_jax.protocol.methods import build_network
from fruda_jax.runs import exporting
from fruda_jax.runs.records import Record

PathLike = str | os.PathLike[str]


class DomainModel:
    """A domain's final model. Get one from `load_model`."""

    def __init__(self, settings: Settings, task: Task, model: Model, record: Record) -> None:
        self._settings, self._task, self._model, self._record = settings, task, model, record
        self._network: Network = build_network(settings, task)
        self.classes: tuple[str, ...] = task.classes

    @property
    def trusted(self) -> bool:
        return self._record.trusted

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
