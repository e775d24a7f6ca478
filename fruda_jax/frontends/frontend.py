"""What a kind of data declares."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from fruda_jax.data.domain import Task
from fruda_jax.data.findings import Finding
from fruda_jax.data.part import Part
from fruda_jax.data.settings import DataSettings
from fruda_jax.frontends.choice import ModelChoice

# Takes raw samples. Yields each one's position and output, in any order.
Embedder = Callable[[Iterable], Iterator[tuple[int, np.ndarray]]]


@dataclass(frozen=True)
class Frontend:
    task: Callable[[tuple[int, ...], DataSettings], Task]  # from a raw sample's shape
    encoder: str = "columns"  # what model.encoder=auto stands for
    embedder: Callable[[Task, DataSettings], Embedder] | None = None  # None: samples stay raw
    model: ModelChoice | None = None  # the pretrained one that the embedder needs
    blocks: int = 1  # of its features, which are of one size and differ in their scales
    # What the model cannot take in, of a site with this name and these raw samples.
    findings: Callable[[str, Part, Task, DataSettings], list[Finding]] = lambda *_: []
    # See algorithms/self_training/augmentation.py.
    augmentation: Mapping[str, float] = field(default_factory=dict)
    # Added to the augmentation where the model is to ignore colour.
    colour_augmentation: Mapping[str, float] = field(default_factory=dict)
