"""Embeds each sample once. A job that is stopped goes on from its last shard."""

import hashlib
import json
import logging
import time
from collections.abc import Callable, Iterable

import numpy as np

from fruda_jax.data.cache import Cache
from fruda_jax.data.domain import Samples, Task
from fruda_jax.data.part import Part
from fruda_jax.data.rows import Subset, each_sample
from fruda_jax.data.settings import DataSettings
from fruda_jax.frontends.frontend import Embedder
from fruda_jax.frontends.shards import Shards
from fruda_jax.runtime.errors import UserError

FORMAT = 1  # the version of the shards' format
SHARD_SECONDS = 30  # the most work that a kill can lose
SHARD_BYTES = 64 << 20
FEW = 256  # up to this many samples, `predict` does not cache their embeddings
# The keys of Task.preprocessing that outputs depend on. The others say how raw samples are read.
DECIDING = ("backbone_digest", "model_digest", "image_size", "series_shape", "pooling")

_loaded: dict[tuple[object, ...], Embedder] = {}


def embed(
    part: Part,
    needed: np.ndarray,
    task: Task,
    settings: DataSettings,
    embedder: Callable[[Task, DataSettings], Embedder],
    name: str,
    keep: bool,
) -> Samples:
    """The embeddings of the `needed` rows of `part`, from the cache or newly computed.

    They are cached by their samples' contents, so they outlive moving or adding files.
    """
    digests, firsts, positions = np.unique(
        part.digests[needed], return_index=True, return_inverse=True
    )
    rows = np.full(len(part), -1)
    rows[needed] = positions
    shards = _shards(task, settings)
    outputs, found = shards.find(digests)
    if found.all():
        return Subset(outputs, rows)

    missing = np.flatnonzero(~found)
    missing = missing[np.argsort(needed[firsts[missing]])]  # files are read in their order
    if (key := (shards.folder, repr(settings))) not in _loaded:
        _loaded.clear()  # one model at a time stays in memory
        _loaded[key] = embedder(task, settings)
    fresh = _loaded[key](each_sample(Subset(part.samples, needed[firsts[missing]]), chunk=8))
    if not keep and len(digests) <= FEW:
        held = np.empty((len(digests), *shards.shape), shards.dtype)
        held[found] = outputs[np.flatnonzero(found)]
        for index, output in fresh:
            held[missing[index]] = output
        return Subset(held, rows)

    from tqdm import tqdm

    logging.getLogger("fruda_jax").info(
        "Embedding %d samples of %s. The embeddings are cached for later runs.", len(missing), name
    )
    shown = tqdm(fresh, name, len(digests), leave=False, disable=None, initial=int(found.sum()))
    _store(((digests[missing[index]], output) for index, output in shown), shards)
    outputs, found = shards.find(digests)
    if not found.all():
        raise UserError(f"The cache in {shards.folder} was cleared while in use. Run again.")
    return Subset(outputs, rows)


def _shards(task: Task, settings: DataSettings) -> Shards:
    deciding = {key: task.preprocessing.get(key) for key in DECIDING}
    recipe = json.dumps([FORMAT, task.kind, task.shape, deciding])
    folder = Cache(settings).root / "embeddings" / hashlib.sha256(recipe.encode()).hexdigest()[:32]
    dtype = np.dtype(np.float16 if task.kind == "feature_map" else np.float32)
    return Shards(folder.absolute(), tuple(task.shape), dtype)


def _store(outputs: Iterable[tuple[int, np.ndarray]], shards: Shards) -> None:
    pending: dict[int, np.ndarray] = {}
    started = time.monotonic()
    try:
        for digest, output in outputs:
            pending[digest] = output
            is_due = time.monotonic() - started >= SHARD_SECONDS
            if is_due or len(pending) * output.nbytes >= SHARD_BYTES:
                full, pending, started = pending, {}, time.monotonic()
                shards.add(list(full), list(full.values()))
    finally:  # also what was done before an interruption or a bad file
        if pending:
            shards.add(list(pending), list(pending.values()))
