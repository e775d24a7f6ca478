"""Writes a model for use without this package: its weights, and programs for JAX and ONNX."""

import dataclasses
import json
import logging
from collections.abc import Sequence
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from fruda_jax.algorithms.estimation.cuts import Cut
from fruda_jax.data import mends, readers
from fruda_jax.data.columns import gaps
from fruda_jax.data.comparison import inputs
from fruda_jax.data.domain import Task
from fruda_jax.models.network import Model, Network
from fruda_jax.runs.files import write_atomically
from fruda_jax.runs.verdict import Verdict


def export(
    folder: Path,
    network: Network,
    model: Model,
    task: Task,
    cut: Cut | None,
    missing: Sequence[str],
    verdict: Verdict,
) -> None:
    from safetensors.numpy import save

    from fruda_jax.runs.onnx.model import onnx_model
    from fruda_jax.runs.onnx.primitives import Untranslatable

    weights = {
        jax.tree_util.keystr(path, simple=True, separator="/"): np.array(leaf, order="C")
        for path, leaf in jax.tree.leaves_with_path(model)
    }
    about = {
        "format": "2" if task.frontend else "1",  # a model of version 0.1 keeps its layout
        "task": json.dumps(dataclasses.asdict(readers.exported_task(task))),
        "verdict": verdict.value,
        "trusted": json.dumps(verdict.trusted),
    }
    about |= {"cut": json.dumps(dataclasses.asdict(cut))} if cut else {}
    write_atomically(folder / "model.safetensors", save(weights, about))

    dtype = np.uint8 if task.kind == "image" else np.float32
    batch = jax.ShapeDtypeStruct((*jax.export.symbolic_shape("batch"), *task.shape), dtype)
    program = jax.jit(lambda samples: network.infer(model, _mended(samples, task))[1])
    exported = jax.export.export(program, platforms=("cpu", "cuda"))(batch)
    write_atomically(folder / "model.jaxexport", bytes(exported.serialize()))
    try:
        write_atomically(
            folder / "model.onnx", onnx_model(network, model, task, cut, missing, about)
        )
    except Untranslatable as error:
        # A file left there would be another model's.
        (folder / "model.onnx").unlink(missing_ok=True)
        logging.getLogger("fruda_jax").warning(
            "model.onnx is not written, because this operation of the encoder cannot be "
            "translated to ONNX: %s",
            error,
        )


def _mended(samples: jax.Array, task: Task) -> jax.Array:
    """Applies the site's mends to a table's rows, then marks and fills their missing values.

    This lets the exported program take the numbers as the site writes them.
    """
    if task.frontend != "table" or not {"mends", "unmarked"} & task.preprocessing.keys():
        return samples
    width, own = task.width_as_read, mends.of_task(task.preprocessing)
    rows = inputs.with_marks(inputs.mended(samples[:, :width], task, own, jnp), task, jnp)
    marks_given = jnp.pad(samples[:, width:], ((0, 0), (width, 0)))
    return gaps.filled_rows(rows + marks_given, task, jnp)
