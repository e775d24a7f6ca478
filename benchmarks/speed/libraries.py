"""The published ADDA hop in other domain adaptation libraries, for timing.

They are centralised, and so spend no time on syncs.
"""

import importlib.util

import numpy as np
import torch
from torch import nn

from benchmarks.speed.torch_adda_step import Epoch, Problem, networks, optimisers


def pytorch_adapt(problem: Problem) -> Epoch:
    """Returns an epoch of pytorch-adapt's ADDA, on the collaborator's precomputed features."""
    from pytorch_adapt.hooks import ADDAHook

    encoder, discriminator = networks(problem)
    encoder = encoder.to(memory_format=torch.channels_last)
    mapper, critic = optimisers(problem, encoder, discriminator)
    hook = ADDAHook(g_opts=[mapper], d_opts=[critic], threshold=0)
    models = {"G": nn.Identity(), "T": encoder, "D": discriminator}
    batch = problem.samples.shape[1]
    domains = {"src_domain": torch.zeros(batch), "target_domain": torch.ones(batch)}
    samples = torch.tensor(problem.samples).permute(0, 1, 4, 2, 3)
    features = torch.tensor(problem.features)

    def epoch() -> list[float]:
        for x, theirs in zip(samples, features, strict=True):
            hook({**models, **domains, "src_imgs": theirs, "target_imgs": x / 255})
        return []

    return epoch


def skada(problem: Problem) -> Epoch:
    """Returns an epoch of skada's DANN, as skada has no ADDA.

    DANN also trains the encoder on the collaborator's batch.
    """
    from skada.deep import DANN
    from skada.deep.base import DeepDADataset

    class Network(nn.Module):
        def __init__(self, encoder: nn.Module) -> None:
            super().__init__()
            self.encoder, self.classifier = encoder, nn.Linear(128, 10)

        def forward(self, x: torch.Tensor, sample_weight: None = None) -> torch.Tensor:
            return self.classifier(self.encoder(x))

    encoder, discriminator = networks(problem)
    model = DANN(
        Network(encoder.to(memory_format=torch.channels_last)),
        layer_name="encoder",
        domain_classifier=nn.Sequential(discriminator, nn.Sigmoid()),
        batch_size=problem.samples.shape[1],
        optimizer=torch.optim.Adam,
        optimizer__fused=True,
        lr=problem.settings.adapt.encoder_rate,
        max_epochs=1,
        train_split=None,
        verbose=0,
    )
    images = np.float32(problem.samples.reshape(-1, 1, 28, 28) / 255)
    both, domains = np.concatenate([images, images]), np.repeat([1, -1], len(images))
    data = DeepDADataset(both, np.arange(len(both)) % 10, domains)

    def epoch() -> list[float]:
        model.partial_fit(data, None)
        return []

    return epoch


def adapt(problem: Problem) -> Epoch:
    """Returns an epoch of ADAPT's TensorFlow ADDA, on the collaborator's precomputed features."""
    import keras
    import tensorflow as tf
    from adapt.feature_based import ADDA
    from keras import layers

    settings, batch = problem.settings, problem.samples.shape[1]
    encoder = [keras.Input((28, 28, 1))]
    for width in settings.model.width, 2 * settings.model.width:
        encoder += layers.Conv2D(width, 5), layers.MaxPool2D(), layers.ReLU()
    discriminator = [keras.Input((128,))]
    for _ in range(2):
        discriminator += layers.Dense(settings.adapt.discriminator_width), layers.LeakyReLU(0.2)
    model = ADDA(
        keras.Sequential([*encoder, layers.Flatten(), layers.Dense(128, "relu")]),
        keras.Sequential([keras.Input((128,)), layers.Dense(10)]),
        keras.Sequential([*discriminator, layers.Dense(1, "sigmoid")]),
        pretrain=False,
        optimizer=keras.optimizers.Adam(settings.adapt.encoder_rate, 0.5),
        verbose=0,
    )
    images = np.float32(problem.samples.reshape(-1, 28, 28, 1) / 255)
    features = problem.features.reshape(len(images), -1)
    labels = np.zeros((len(images), 10), np.float32)
    # fit() builds a pipeline at every call, so it only sets the model up, and train_step is timed.
    model.fit(features[:batch], labels[:batch], images[:batch], batch_size=batch, verbose=0)
    step = tf.function(model.train_step)
    rows = np.arange(len(images)).reshape(-1, batch)
    batches = [
        ((tf.constant(features[r]), tf.constant(labels[r])), tf.constant(images[r])) for r in rows
    ]

    def epoch() -> list[float]:
        for data in batches:
            step(data)
        return []

    return epoch


def libraries(problem: Problem) -> dict[str, Epoch]:
    """Returns an epoch for each library that is installed, by the library's name."""
    return {
        make.__name__.replace("_", "-"): make(problem)
        for make in (pytorch_adapt, skada, adapt)
        if all(map(importlib.util.find_spec, [make.__name__, *["skorch"] * (make is skada)]))
    }
