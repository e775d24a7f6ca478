"""Runs a model over any number of samples, in batches of one size so that it compiles once."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

from fruda_jax.data.domain import Samples
from fruda_jax.models import normalisation
from fruda_jax.models.network import Model, Network
from fruda_jax.protocol.splits import Labelled

SMALLEST_BATCH = 32  # for images, whose patches then fit a CPU's cache
# Batches fit a CPU's cache, or fill a GPU. Reads are bounded for the sake of memory.
VALUES_A_BATCH = {"cpu": 2**15}
VALUES_A_BATCH_ELSEWHERE = 2**21
SAMPLES_A_READ = 1024
# Batch normalisation's statistics depend on the batch's size, so it is the same everywhere.
NORMALISED_BATCH = 256


def batch_size(values: int) -> int:
    """The inference batch size for samples of this many values each."""
    fitting = VALUES_A_BATCH.get(jax.default_backend(), VALUES_A_BATCH_ELSEWHERE) // values
    return int(np.clip(1 << max(fitting.bit_length() - 1, 0), SMALLEST_BATCH, SAMPLES_A_READ))


def in_batches(function: Callable[[Any], Sequence[Any]], samples: Samples) -> list[np.ndarray]:
    """Each of the function's outputs, for all the samples."""
    blocks = []
    for start in range(0, len(samples), SAMPLES_A_READ):
        count = min(SAMPLES_A_READ, len(samples) - start)
        block = np.asarray(samples[start + np.arange(count)])
        size = batch_size(block[0].size)
        block = block[np.arange(count + -count % size) % count]
        # All batches are dispatched before any result is fetched, which keeps an accelerator busy.
        outputs = [function(batch) for batch in block.reshape(-1, size, *block.shape[1:])]
        blocks.append([np.concatenate(parts)[:count] for parts in zip(*outputs, strict=True)])
    return [np.concatenate(parts) for parts in zip(*blocks, strict=True)]


def infer(network: Network, model: Model, samples: Samples) -> list[np.ndarray]:
    """The samples' features and outputs: class probabilities, or each value with its range."""
    features, outputs = in_batches(_inferring(network, model), samples)
    return [features, _from_origin(network, outputs)]


def _from_origin(network: Network, outputs: np.ndarray) -> np.ndarray:
    return outputs.astype(float) + network.label_origin if network.label_origin else outputs


def _inferring(network: Network, model: Model) -> Callable[[np.ndarray], Sequence[jax.Array]]:
    """A function that runs the model on one batch.

    A backbone's batches go to this process's devices in turn.
    """
    devices = jax.local_devices()
    if not network.backbone or len(devices) == 1:
        return partial(network.infer, jax.device_put(model))
    copies = itertools.cycle(jax.device_put(model, device) for device in devices)
    return lambda batch: network.infer(next(copies), batch)


def features_on_arrival(
    network: Network, model: Model, samples: Samples, shape: tuple[int, ...]
) -> np.ndarray:
    """The features that a hop from the model would begin with.

    Batch normalisation uses the samples' own statistics, unless the encoder has dropout.
    """
    if "batch_stats" not in model.encoder or network.has_dropout(model.encoder, shape):
        return infer(network, model, samples)[0]
    found = [network.embed_normalised(model.encoder, batch) for batch in _to_normalise(samples)]
    return np.concatenate(found)[: len(samples)]


def with_own_statistics(network: Network, model: Model, samples: Samples) -> Model:
    """The model, with its batch normalisations' means and variances taken from these samples."""
    if "batch_stats" not in model.encoder:
        return model
    # A site that fits one batch is measured as it is, with no sample repeated.
    is_small = len(samples) <= NORMALISED_BATCH
    batches = [samples[np.arange(len(samples))]] if is_small else _to_normalise(samples)
    found = [normalisation.batch_statistics(network, model.encoder, batch) for batch in batches]
    return model._replace(encoder=model.encoder | {"batch_stats": normalisation.pooled(found)})


def settled(network: Network, model: Model, samples: Samples) -> Model:
    """A newly trained model, copied to the host and ready for inference.

    A backbone's running batch statistics lag, and come from augmented images, so they are measured
    afresh on these samples.
    """
    return jax.device_get(
        with_own_statistics(network, model, samples) if network.backbone else model
    )


def _to_normalise(samples: Samples) -> Iterator[np.ndarray]:
    rows = np.arange(len(samples) + -len(samples) % NORMALISED_BATCH) % len(samples)
    return (samples[own] for own in rows.reshape(-1, NORMALISED_BATCH))


def probabilities(network: Network, model: Model, samples: Samples) -> np.ndarray:
    outputs = _inferring(network, model)
    return _from_origin(network, in_batches(lambda batch: outputs(batch)[1:], samples)[0])


def accuracy(network: Network, model: Model, data: Labelled) -> float | None:
    """The model's accuracy in %. It is None without labels, and for regression."""
    if not (len(data.labels) and network.classes):
        return None
    predicted = probabilities(network, model, data.inputs).argmax(axis=1)
    return 100 * float(np.average(predicted == data.labels, weights=data.weights))


def recalls(predicted: np.ndarray, labels: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    """The recall, from 0 to 1, of each class in `labels`. The mean is the balanced accuracy."""
    counts = np.bincount(labels, weights)
    hits = np.bincount(labels, (predicted == labels) * (1 if weights is None else weights))
    return hits[counts > 0] / counts[counts > 0]


def l1_error(network: Network, model: Model, data: Labelled) -> float:
    """The mean L1 distance from the predicted probabilities to the one-hot label."""
    right = probabilities(network, model, data.inputs)[np.arange(len(data.labels)), data.labels]
    return 2 * float(np.average(1 - right, weights=data.weights))
