"""Encoders: a batch of float samples in, a batch of feature vectors out."""

import flax.linen as nn
import jax
import jax.numpy as jnp

from fruda_jax.models.conv import Conv


def flatten(x: jax.Array) -> jax.Array:
    """Flattens each sample channels first, which is how Conv leaves it in memory on CPUs."""
    return x.transpose(3, 1, 2, 0).reshape(-1, x.shape[0]).T


def batch_normalised(x: jax.Array, train: bool) -> jax.Array:
    """Applies batch normalisation to rows of one channel each, as Conv leaves them in memory.

    Other layouts double a step's time.
    """
    rows = x.swapaxes(0, -1)
    norm = nn.BatchNorm(use_running_average=not train, axis=0, momentum=0.98)
    return norm(rows.reshape(len(rows), -1)).reshape(rows.shape).swapaxes(0, -1)


def standardise(x: jax.Array) -> jax.Array:
    """Takes brightness and contrast out of each sample, using no other sample."""
    x = x - x.mean(axis=(1, 2) if x.ndim == 4 else 1, keepdims=True)
    return x * jax.lax.rsqrt(jnp.square(x).mean(axis=range(1, x.ndim), keepdims=True) + 1e-6)


def colour_blind(x: jax.Array) -> jax.Array:
    """Maps images to two channels that no inversion or swap of colours changes.

    They are a pixel's distance from the background's colour, and from its neighbours' colours.
    """

    def length(v: jax.Array) -> jax.Array:
        return jnp.sqrt(sum(jnp.square(v[..., c : c + 1]) for c in range(v.shape[-1])) + 1e-6)

    x = standardise(x)
    for _ in range(2):  # Weiszfeld's steps towards the median colour
        closeness = 1 / (length(x) + 0.1)
        x -= (closeness * x).sum((1, 2), keepdims=True) / closeness.sum((1, 2), keepdims=True)
    padded = jnp.pad(x, ((0, 0), (0, 1), (0, 1), (0, 0)), "edge")
    edges = length(padded[:, 1:, 1:] - x) + length(padded[:, 1:, :-1] - padded[:, :-1, 1:])
    return jnp.concatenate([length(x), edges / 2], axis=-1)


class LeNet(nn.Module):
    width: int = 8
    features: int = 128
    standardised: bool = True
    blind_to_colour: bool = False
    batch_norm: bool = False

    @nn.compact
    def __call__(self, x: jax.Array, train: bool = False) -> jax.Array:
        def activate(x: jax.Array) -> jax.Array:
            return nn.relu(batch_normalised(x, train) if self.batch_norm else x)

        x = colour_blind(x) if self.blind_to_colour else x
        x = standardise(x) if self.standardised else x
        padding = "VALID" if min(x.shape[1:3]) >= 20 else "SAME"
        x = activate(Conv(self.width, (5, 5), padding=padding, pool=(2, 2))(x))
        x = activate(Conv(2 * self.width, (5, 5), padding=padding, pool=(2, 2))(x))
        while min(x.shape[1:3]) > 8:  # larger images get further stages
            x = activate(Conv(4 * self.width, (3, 3), pool=(2, 2))(x))
        return activate(nn.Dense(self.features)(flatten(x)))


class Perceptron(nn.Module):
    """A one-layer encoder for tables and embeddings.

    A table's columns are scaled by the source's statistics.
    """

    features: int = 128
    by_column: bool = True
    dropout: float = 0.0  # after scaling, so that a dropped column takes its mean

    @nn.compact
    def __call__(self, x: jax.Array, train: bool = False) -> jax.Array:
        x = x.reshape(x.shape[0], -1)
        if self.by_column:
            # Set once, from the batch that initialises the encoder.
            centre = self.variable("columns", "centre", lambda: x.mean(axis=0))
            spread = self.variable("columns", "spread", lambda: x.std(axis=0))
            x = (x - centre.value) / jnp.where(spread.value > 0, spread.value, 1)
        else:
            x = standardise(jnp.sign(x) * jnp.sqrt(jnp.abs(x)))
        x = nn.Dropout(self.dropout, deterministic=not train)(x)
        return nn.relu(nn.Dense(self.features)(x))


class DigitsNet(nn.Module):
    """The paper's network for Digits."""

    @nn.compact
    def __call__(self, x: jax.Array, train: bool = False) -> jax.Array:
        for width, stride, dropout in (64, 2, 0.1), (128, 1, 0.3), (256, 1, 0.5):
            x = Conv(width, (5, 5), (stride, stride))(x)
            x = nn.BatchNorm(use_running_average=not train, momentum=0.9)(x)
            x = nn.relu(nn.Dropout(dropout, deterministic=not train)(x))
        x = nn.BatchNorm(use_running_average=not train, momentum=0.9)(nn.Dense(512)(flatten(x)))
        return nn.Dropout(0.5, deterministic=not train)(nn.relu(x))


class OfficeNet(nn.Module):
    """The paper's network for Office-Caltech's features."""

    @nn.compact
    def __call__(self, x: jax.Array, train: bool = False) -> jax.Array:
        for width in 512, 256:
            x = nn.Dropout(0.7, deterministic=not train)(nn.Dense(width)(x))
        return x


class Mic2MicNet(nn.Module):
    """The paper's network for spectrograms."""

    @nn.compact
    def __call__(self, x: jax.Array, train: bool = False) -> jax.Array:
        x = nn.relu(Conv(64, (8, 20), padding="SAME", pool=(2, 2))(x))
        x = nn.relu(Conv(128, (4, 10), padding="SAME", pool=(1, 4))(x))
        return nn.relu(nn.Dense(256)(flatten(x)))
