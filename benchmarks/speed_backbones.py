"""The three frozen networks beside `transformers`, from raw samples to pooled outputs.

Both sides get the same samples and compute in float32. PyTorch is given its best case: no padding
of sound, texts sorted by length, and the faster of two batch sizes.
"""

import importlib.util
import sys
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fruda_jax import frontends
from fruda_jax.data.settings import DataSettings

Work = Callable[[], np.ndarray]
TOLERANCE = 1e-3
BATCHES = {"photos": (4, 12), "audio": (10, 20), "text": (32, 64)}
WORDS = "the a phone film dinner was not very good bad slow and but I would buy watch it again"


def missing() -> str:
    """Why they cannot be timed, if they cannot."""
    return "" if importlib.util.find_spec("transformers") else "transformers is not installed."


def samples(kind: str) -> list[Any]:
    """12 photographs, 80 clips of a second and 40 of 0.5 to 4, or 768 texts of 3 to 40 words."""
    rng = np.random.default_rng(0)
    if kind == "photos":
        return list(rng.integers(256, size=(12, 224, 224, 3), dtype=np.uint8))
    if kind == "audio":
        lengths = [16000] * 80 + list(320 * np.sort(rng.integers(25, 201, 40)))
        return [rng.standard_normal(length, np.float32) for length in lengths]
    counts = np.sort(rng.integers(3, 41, 768))
    return [" ".join(rng.choice(WORDS.split(), count)) for count in counts]


def contenders(kind: str) -> tuple[str, dict[str, Work]]:
    """The model's name and the ways to run it. Each has been run once, and their outputs agree."""
    import torch_backbones

    settings, raw = DataSettings(backbone="auto", audio_input="embedding"), samples(kind)
    task = frontends.task_for(kind, (), settings)
    name = frontends.describe(task).removeprefix("through ")
    embedder = frontends.frontend_of(task).embedder(task, settings)
    network = torch_backbones.network(name, task.preprocessing.get("pooling"))

    def theirs(size: int) -> Work:
        return lambda: np.concatenate([network(batch) for batch in _batches(raw, size)])

    works = {"fruda_jax": lambda: np.stack([output for _, output in sorted(embedder(raw))])}
    works |= {f"transformers, batch {size}": theirs(size) for size in BATCHES[kind]}
    ours, *others = (work() for work in works.values())
    if (gap := max(np.abs(ours - other).max() for other in others)) > TOLERANCE:
        sys.exit(f"{name}: the outputs differ by {gap:.1e}.")
    return name, works


def _batches(raw: Sequence[Any], size: int) -> list[Sequence[Any]]:
    """Clips share a batch only with clips of their length."""
    groups: dict[tuple[int, ...], list[Any]] = {}
    for sample in raw:
        groups.setdefault(np.shape(sample), []).append(sample)
    return [g[start : start + size] for g in groups.values() for start in range(0, len(g), size)]
