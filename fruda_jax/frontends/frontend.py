"""`Frontend`: what each kind of data declares about how its samples reach a model."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from fruda_jax.data.domain import Task
from fruda_jax.data.findings import Finding
from fruda_jax.data.part import Part
from fruda_jax.data.settings import DataSettings
from fruda_jax.frontends.choice import ModelChoice
from fruda_jax.models.pretrained import Checkpoint

# Takes raw samples. Yields each one's position and output, in any order.
Embedder = Callable[[Iterable], Iterator[tuple[int, np.ndarray]]]


@dataclass(frozen=True)
class Frontend:
    task: Callable[[tuple[int, ...], DataSettings], Task]  # from a raw sample's shape
    encoder: str = "columns"  # what model.encoder=auto stands for
    embedder: Callable[[Task, DataSettings], Embedder] | None = None  # None: samples stay raw
    model: ModelChoice | None = None  # the pretrained model that the embedder needs
    blocks: int = 1  # the number of equal blocks in the features, which differ in their scales
    # Reports what the model cannot take in, given a site's name and its raw samples.
    findings: Callable[[str, Part, Task, DataSettings], list[Finding]] = lambda *_: []
    # The strength of each augmentation. See algorithms/self_training/augmentation.py.
    augmentation: Mapping[str, float] = field(default_factory=dict)
    # Added to the augmentation where the model is to ignore colour.
    colour_augmentation: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Family:
    """A family of frozen networks that can embed photographs, such as DINOv2."""

    is_in: Callable[[Checkpoint], bool]  # whether a checkpoint holds such a network
    is_used_by: Callable[[Task], bool]  # whether a task's features come from such a network
    task: Callable[[Checkpoint, DataSettings], Task]
    embedder: Callable[[Task, DataSettings], Embedder]
