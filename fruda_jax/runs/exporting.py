"""Writes a model for use without this package: its weights, and a program."""

import dataclasses
import json
from pathlib import Path

import jax
import numpy as np

from fruda_jax.data import readers
from fruda_jax.data.domain import Task
from fruda_jax.models.network import Model, Network
from fruda_jax.runs.files import write_atomically


def export(folder: Path, network: Network, model: Model, task: Task) -> None:
    from safetensors.numpy import save

    weights = {
        jax.tree_util.keystr(path, simple=True, separator="/"): np.array(leaf, order="C")
        for path, leaf in jax.tree.leaves_with_path(model)
    }
    about = {
        "format": "2" if task.frontend else "1",  # a model of version 0.1 keeps its layout
        "task": json.dumps(dataclasses.asdict(readers.exported_task(task))),
    }
    write_atomically(folder / "model.safetensors", save(weights, about))

    dtype = np.uint8 if task.kind == "image" else np.float32
    batch = jax.ShapeDtypeStruct((*jax.export.symbolic_shape("batch"), *task.shape), dtype)
    program = jax.jit(lambda samples: network.infer(model, samples)[1])
    exported = jax.export.export(program, platforms=("cpu", "cuda"))(batch)
    write_atomically(folder / "model.jaxexport", bytes(exported.serialize()))
