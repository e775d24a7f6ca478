"""Sets up the three frozen networks and `transformers` for timing, from raw samples to features.

Both sides get the same samples and compute in float32. PyTorch is given its best case: no padding
of sound, texts sorted by length, and the faster of two batch sizes.
"""

import importlib.util
import sys
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from fruda_jax import frontends
from fruda_jax.data.settings import DataSettings
from fruda_jax.frontends.batching import Batched

Work = Callable[[], np.ndarray]
TOLERANCE = 1e-3
PATCH = 14
BATCHES = {"photos": (4, 12), "audio": (10, 20), "text": (32, 64)}
WORDS = "the a phone film dinner was not very good bad slow and but I would buy watch it again"


def missing() -> str:
    """Returns why the frozen networks cannot be timed, or an empty string if they can."""
    return "" if importlib.util.find_spec("transformers") else "transformers is not installed."


def samples(kind: str) -> list[Any]:
    """Returns random raw samples of one kind.

    They are 12 photographs; 80 clips of a second and 40 of 0.5 to 4 seconds; or 768 texts of 3 to
    40 words.
    """
    rng = np.random.default_rng(0)
    if kind == "photos":
        return list(rng.integers(256, size=(12, 224, 224, 3), dtype=np.uint8))
    if kind == "audio":
        lengths = [16000] * 80 + list(320 * np.sort(rng.integers(25, 201, 40)))
        return [rng.standard_normal(length, np.float32) for length in lengths]
    counts = np.sort(rng.integers(3, 41, 768))
    return [" ".join(rng.choice(WORDS.split(), count)) for count in counts]


def contenders(kind: str) -> tuple[str, dict[str, Work], Work]:
    """Returns the model's name, the ways to run it, and a run of its matrix products alone.

    Each has been run once, to warm it up. It exits if the outputs differ.
    """
    from benchmarks.speed import torch_backbones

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
    return name, works, products(kind, embedder, raw)


def products(kind: str, embedder: Batched, raw: Sequence[Any]) -> Work:
    """Returns work of as many operations as the layers' matrix products, in one large shape.

    Only real tokens count, and not padding.
    """
    layers = embedder.params["layers"]
    up, down = (jax.numpy.asarray(layers[0][name]["kernel"]) for name in ("up", "down"))
    width, hidden = up.shape
    lengths = np.array([len(piece) for sample in raw for piece in embedder.split(sample)])
    tokens = {"photos": (lengths // PATCH) ** 2 + 1, "audio": lengths // 2, "text": lengths}[kind]
    needed = len(layers) * np.sum(tokens * width * (4 * width + 2 * hidden + 2 * tokens))
    x, both = jax.numpy.ones((1024, width)), jax.jit(lambda x, up, down: x @ up @ down)
    both(x, up, down)

    def work() -> np.ndarray:
        for _ in range(round(needed / (2 * len(x) * width * hidden))):
            output = both(x, up, down).block_until_ready()
        return np.asarray(output)

    return work


def _batches(raw: Sequence[Any], size: int) -> list[Sequence[Any]]:
    """Splits samples into batches of one shape, so that clips of different lengths stay apart."""
    groups: dict[tuple[int, ...], list[Any]] = {}
    for sample in raw:
        groups.setdefault(np.shape(sample), []).append(sample)
    return [g[start : start + size] for g in groups.values() for start in range(0, len(g), size)]
