"""Runs a model over any number of samples, in batches of one size so that it compiles once."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

from fruda_jax.data.domain import Samples
from fruda_jax.models.network import Model, Network
from fruda_jax.protocol.splits import Labelled

BATCH = 32  # its patches fit a CPU's cache
BATCHES_A_READ = 32


def in_batches(function: Callable[[Any], Sequence[Any]], samples: Samples) -> list[np.ndarray]:
    """Each of the function's outputs, for all the samples."""
    blocks = []
    for start in range(0, len(samples), BATCH * BATCHES_A_READ):
        count = min(BATCH * BATCHES_A_READ, len(samples) - start)
        block = np.asarray(samples[start + np.arange(count + -count % BATCH) % count])
        outputs = [function(batch) for batch in block.reshape(-1, BATCH, *block.shape[1:])]
        blocks.append([np.concatenate(parts)[:count] for parts in zip(*outputs, strict=True)])
    return [np.concatenate(parts) for parts in zip(*blocks, strict=True)]


def infer(network: Network, model: Model, samples: Samples) -> list[np.ndarray]:
    """Features and class probabilities."""
    return in_batches(partial(network.infer, jax.device_put(model)), samples)


def probabilities(network: Network, model: Model, samples: Samples) -> np.ndarray:
    model = jax.device_put(model)
    return in_batches(lambda batch: network.infer(model, batch)[1:], samples)[0]


def accuracy(network: Network, model: Model, data: Labelled) -> float | None:
    if not len(data.labels):
        return None
    return 100 * float(np.mean(probabilities(network, model, data.inputs).argmax(1) == data.labels))


def l1_error(network: Network, model: Model, data: Labelled) -> float:
    """The mean L1 distance from the predicted probabilities to the one-hot label."""
    right = probabilities(network, model, data.inputs)[np.arange(len(data.labels)), data.labels]
    return 2 * float(np.mean(1 - right))
