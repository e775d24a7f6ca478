"""Attributes a model's output to its inputs, by integrated gradients (Sundararajan et al. 2017).

A row's attributions add up to its output, less that of a reference row.
"""

import jax
import jax.numpy as jnp
import numpy as np

from fruda_jax.models.network import Model, Network, Tree, classify
from fruda_jax.runtime.jit import quick_jit

STEPS = 64  # integration steps along the path through a trained encoder


def through_classifier(
    classifier: Tree, features: np.ndarray, reference: np.ndarray, contrast: np.ndarray
) -> np.ndarray:
    """Attributes `logits @ contrast` to the features, as (rows, features).

    The result is exact, also with a hidden layer. Along a straight path a unit's input is linear,
    so its mean slope is that of its secant.
    """
    slopes = classifier["kernel"] @ contrast
    if hidden := classifier.get("hidden"):
        start, end = classify(hidden, reference, np), classify(hidden, features, np)
        is_apart = np.abs(end - start) > 1e-9
        secants = (np.tanh(end) - np.tanh(start)) / np.where(is_apart, end - start, 1)
        secants = np.where(is_apart, secants, 1 - np.tanh(start) ** 2)
        slopes = slopes + (secants * (hidden["out"] @ contrast)) @ hidden["kernel"].T
    return (features - reference) * slopes


@quick_jit(static_argnums=0)
def through_network(
    network: Network, model: Model, rows: jax.Array, reference: jax.Array, contrast: jax.Array
) -> jax.Array:
    """Attributes `logits @ contrast` to the inputs of an encoder that mixes them.

    The result is (rows, inputs). The error of the numerical integration is shared out among the
    inputs in proportion to the size of their attributions.
    """

    def output(samples: jax.Array) -> jax.Array:
        return classify(model.classifier, network.embed(model.encoder, samples)) @ contrast

    def step(total: jax.Array, along: jax.Array) -> tuple[jax.Array, None]:
        point = reference + along * (rows - reference)
        return total + jax.grad(lambda samples: output(samples).sum())(point) / STEPS, None

    slopes = jax.lax.scan(step, jnp.zeros_like(rows), (jnp.arange(STEPS) + 0.5) / STEPS)[0]
    shares = slopes * (rows - reference)
    missed = output(rows) - output(reference[None]) - shares.sum(axis=1)
    sizes = jnp.abs(shares)
    return shares + sizes * (missed / (sizes.sum(axis=1) + 1e-30))[:, None]
