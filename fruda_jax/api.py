"""The Python interface: run on arrays or files, and use a domain's model."""

import dataclasses
import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from flax.traverse_util import flatten_dict
from ml_collections import ConfigDict

from fruda_jax.config.loading import did_you_mean
from fruda_jax.config.request import Request
from fruda_jax.config.retired import note_retired
from fruda_jax.config.schema import Settings
from fruda_jax.data import readers
from fruda_jax.data.domain import Samples, Task
from fruda_jax.data.readers import ArrayData
from fruda_jax.errors import UserError
from fruda_jax.models.network import Model
from fruda_jax.network.runtime import Runtime
from fruda_jax.protocol import inference
from fruda_jax.protocol.methods import build_network
from fruda_jax.protocol.session import run_session
from fruda_jax.runs.checkpoints import Checkpoints
from fruda_jax.runs.files import write_atomically
from fruda_jax.runs.records import Record, best
from fruda_jax.runs.resuming import settle
from fruda_jax.runs.workdir import Workdir

PathLike = str | os.PathLike[str]


def run(
    workdir: PathLike,
    *,
    config: str | ConfigDict = "folders",
    data: Mapping[str, ArrayData] | None = None,
    overrides: Mapping[str, Any] | None = None,
) -> dict[str, Any]:
    """Runs or resumes in this process, and returns the content of results.json.

    `data` maps names to arrays, source first, and takes the place of `data.root` and `domains`.
    `overrides` maps dotted config fields to values.
    """
    changes = ({"domains": ",".join(data)} if data else {}) | dict(overrides or {})
    request = Request.of(config, changes)
    note_retired(request.given)
    settings, folder = settle(request, Path(workdir))
    if data is None:
        reader = readers.open_reader(settings.data, settings.seed)
    else:
        reader = readers.ArrayReader(data, settings.data, settings.seed)
    return run_session(settings, reader, Runtime(), folder)


class DomainModel:
    """A domain's final model. Get one from `load_model`."""

    def __init__(self, settings: Settings, task: Task, model: Model, record: Record) -> None:
        self._settings, self._task, self._model = settings, task, model
        self._network = build_network(settings, task)
        self.classes: tuple[str, ...] = task.classes
        self.trusted: bool = record.trusted

    def probabilities(self, inputs: Any) -> np.ndarray:
        """(samples, classes), for arrays like those that `run` takes."""
        samples = readers.samples_from_arrays(inputs, self._task, self._settings.data)
        return self._probabilities(samples)

    def predict(self, inputs: Any) -> list[str]:
        return [self.classes[index] for index in self.probabilities(inputs).argmax(axis=1)]

    def predict_files(self, paths: Sequence[PathLike]) -> list[tuple[str, str, float]]:
        """(path, label, confidence) for each file in these files and folders, or table row."""
        files = [Path(path) for path in paths]
        names, samples = readers.read_for_prediction(files, self._task, self._settings.data)
        rows = zip(names, self._probabilities(samples), strict=True)
        return [(name, self.classes[row.argmax()], float(row.max())) for name, row in rows]

    def export(self, folder: PathLike) -> None:
        """Writes model.safetensors, and model.jaxexport: any batch of samples to probabilities."""
        from safetensors.numpy import save

        weights = flatten_dict(self._model._asdict(), sep="/")
        about = {"format": "1", "task": json.dumps(dataclasses.asdict(self._task))}
        content = save({name: np.ascontiguousarray(w) for name, w in weights.items()}, about)
        write_atomically(Path(folder) / "model.safetensors", content)
        dtype = np.uint8 if self._task.kind == "image" else np.float32
        batch = jax.ShapeDtypeStruct(
            (*jax.export.symbolic_shape("batch"), *self._task.shape), dtype
        )
        program = jax.jit(lambda samples: self._network.infer(self._model, samples)[1])
        exported = jax.export.export(program, platforms=("cpu", "cuda"))(batch)
        write_atomically(Path(folder) / "model.jaxexport", bytes(exported.serialize()))

    def _probabilities(self, samples: Samples) -> np.ndarray:
        if not len(samples):
            return np.zeros((0, len(self.classes)), np.float32)
        return inference.probabilities(self._network, self._model, samples)


def load_model(workdir: PathLike, domain: str, *, encoder: str | None = None) -> DomainModel:
    """Opening a workdir runs no code that it names: name your own encoder again in `encoder`."""
    folder = Workdir(Path(workdir))
    settings, task = folder.stored()
    if domain not in settings.names:
        raise UserError(
            f"{folder.path} has no domain '{domain}'.{did_you_mean(domain, settings.names)} "
            f"It has: {', '.join(settings.names)}."
        )
    if ":" in settings.model.encoder:
        if not encoder:
            raise UserError(
                f"this run used the encoder {settings.model.encoder}, and a workdir may not run "
                "code. Name it yourself, with --encoder=FILE.py:CLASS (in Python, encoder=)."
            )
        model = dataclasses.replace(settings.model, encoder=encoder)
        settings = dataclasses.replace(settings, model=model)
    checkpoints = Checkpoints(folder.node(domain))
    records = checkpoints.records()
    attempts = [records[number] for number in sorted(records)]
    whole = sorted(records) == list(range(len(records))) and not checkpoints.damaged()
    if not whole or len(attempts) < (1 if domain == settings.names[0] else 2):
        raise UserError(
            f"{folder.path} holds no finished model of '{domain}'. Use the workdir of the node "
            "that hosts it, or finish the run with its own command."
        )
    record = best(attempts)
    return DomainModel(settings, task, checkpoints.model(record.attempt), record)
