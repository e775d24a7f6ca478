"""Turns raw samples into what a model takes. Each kind of data is one file with a `FRONTEND`.

Importing this package does not import JAX.
"""

import importlib
from dataclasses import replace
from typing import Any

import numpy as np

from fruda_jax.data.domain import Samples, Task
from fruda_jax.data.findings import Finding
from fruda_jax.data.part import Part
from fruda_jax.data.settings import KINDS, DataSettings
from fruda_jax.frontends.frontend import Frontend
from fruda_jax.models.pretrained import REVISIONS, SIGLIP
from fruda_jax.runtime.errors import UserError

# Where the model does not take features, the kind of its input decides the front end.
_BY_INPUT = {"image": "pixels", "audio": "spectrogram", "feature_map": "resnet"}
_RESNETS = "timm/resnet18.a1_in1k", "timm/resnet50.a1_in1k", "microsoft/resnet-50"
USUAL_MODELS = {*REVISIONS, *_RESNETS} - {SIGLIP}  # a site must ask for SigLIP's 800 MB itself


def task_for(kind: str, raw_shape: tuple[int, ...], settings: DataSettings) -> Task:
    """The task, without classes, for a source whose raw samples have this shape."""
    return replace(_named(kind).task(tuple(raw_shape), settings), frontend=kind)


def frontend_of(task: Task) -> Frontend:
    """The front end of a task. For a task of version 0.1, which names none, it is inferred."""
    if "architecture" in task.preprocessing:
        return _load("backbone")
    if task.kind in _BY_INPUT:
        return _load(_BY_INPUT[task.kind])
    return _named(task.frontend or ("photos" if "backbone" in task.preprocessing else "table"))


def prepare(
    part: Part,
    needed: np.ndarray,
    task: Task,
    settings: DataSettings,
    name: str,
    keep: bool = True,
) -> Samples:
    """The samples of `part` as the model takes them, in the same order.

    Only the rows in `needed` may be fetched from the result. Without `keep`, the embeddings of just
    a few samples are not cached.
    """
    embedder = frontend_of(task).embedder
    if embedder is None:
        return part.samples
    from fruda_jax.frontends.embedding import embed

    return embed(part, needed, task, settings, embedder, name, keep)


def findings(site: str, part: Part, task: Task, settings: DataSettings) -> list[Finding]:
    """Findings about any of these raw samples that the task's front end cannot take in."""
    return frontend_of(task).findings(site, part, task, settings)


def describe(task: Task) -> str:
    """A phrase that names the front end's model, such as "through facebook/dinov2-small".

    It is empty where samples are taken as they are.
    """
    through = task.preprocessing.get("backbone") or task.preprocessing.get("model")
    return f"through {through}" if through else ""


def recipe(task: Task) -> str:
    """The digest of the weights that the samples pass through; empty if there are none."""
    return task.preprocessing.get("backbone_digest") or task.preprocessing.get("model_digest", "")


def other_weights(task: Task, settings: DataSettings) -> str:
    """The digest of the pretrained model that the settings name, unless it is the task's own."""
    model = frontend_of(task).model
    if model is None or getattr(settings, model.field) == "auto":
        return ""
    digest = model.for_source(settings).digest(*model.other_files)
    return "" if digest == recipe(task) else digest


def model_needing_consent(task: Task, settings: DataSettings) -> tuple[str, str] | None:
    """The field and the name of a model that only the task asks for, and that is not a usual one.

    A task that came from another site must not decide by itself what this one downloads.
    """
    model = frontend_of(task).model
    if model is None or getattr(settings, model.field) != "auto":
        return None
    name = model.named_by(task)
    return (f"data.{model.field}", name) if name and name not in USUAL_MODELS else None


def require_same_model(task: Task, settings: DataSettings, where: object) -> None:
    """Refuses a stranger's task that misdescribes its pretrained model's outputs."""
    model = frontend_of(task).model
    if model is None:
        return
    chosen: dict[str, Any] = {
        model.field: model.for_task(task, settings).name,
        "image_size": task.preprocessing.get("image_size", 0),
        "image_input": {"feature_map": "feature_map", "image": "backbone"}.get(task.kind, "auto"),
        "audio_input": "embedding",
    }
    own = task_for(task.frontend, (), replace(settings, **chosen))
    steps = ("pooling", "sample_rate", "architecture")
    if own.shape != task.shape or any(
        own.preprocessing.get(s) != task.preprocessing.get(s) for s in steps
    ):
        raise UserError(
            f"{where} is a malformed packet: its features do not match the pretrained model that "
            "it names."
        )


def _named(kind: str) -> Frontend:
    if kind not in KINDS:
        raise UserError(
            f"There is no kind of data '{kind}'. This version reads {', '.join(KINDS)}: choose one "
            "of them, or install the version that the source has."
        )
    return _load(kind)


def _load(module: str) -> Frontend:
    return importlib.import_module(f"{__name__}.{module}").FRONTEND
