"""Fits a classifier to labels or pseudo-labels, by L-BFGS on all samples at once."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike
from scipy.special import log_softmax, softmax

from fruda_jax.algorithms.padding import Padded
from fruda_jax.models.network import Tree, classify
from fruda_jax.runtime.jit import brief_jit

BIAS_SHARE = 1e-3  # a bias's share of the penalty: enough to keep an absent class's bias finite
# Armijo's condition, with the constant of Nocedal and Wright (2006).
ENOUGH_DECREASE, SHORTEST_STEP = 1e-4, 1e-6


@brief_jit
def fit(
    start: Tree, anchor: Tree, samples: Padded, labels: jax.Array, penalty: ArrayLike, steps: int
) -> Tree:
    """Minimises the cross-entropy plus a ridge about `anchor`.

    `labels` is (n, classes), and a row's sum is its weight. The ridge is `penalty` times the
    features' total variance over the labels' total weight, so it suits any scale and count.
    """
    mean = samples.mean(samples.features)
    centred = samples.centred()  # or the biases and the kernels would pull against each other
    flat, unravel = ravel_pytree(_recentred(start, mean))
    origin = ravel_pytree(_recentred(anchor, mean))[0]
    shares = jax.tree.map(lambda w: jnp.full_like(w, 1 if w.ndim > 1 else BIAS_SHARE), start)
    ridge = penalty * samples.variance().sum() / labels.sum() * ravel_pytree(shares)[0]

    def loss(weights: jax.Array) -> jax.Array:
        misfit = -(labels * jax.nn.log_softmax(classify(unravel(weights), centred))).sum()
        return misfit / labels.sum() + ridge @ jnp.square(weights - origin) / 2

    return _recentred(unravel(minimise(loss, flat, steps)), -mean)


def _recentred(classifier: Tree, mean: jax.Array) -> Tree:
    """Rewrites a classifier to give the same logits on features from which `mean` is subtracted."""
    moved = {**classifier, "bias": classifier["bias"] + mean @ classifier["kernel"]}
    if "hidden" in classifier:
        moved["hidden"] = _recentred(classifier["hidden"], mean)
    return moved


def minimise(loss: Any, start: jax.Array, steps: int) -> jax.Array:
    """Minimises `loss` by L-BFGS, with Optax's directions and plain backtracking.

    Optax's own line searches take seconds to compile.
    """
    lbfgs, evaluate = optax.scale_by_lbfgs(memory_size=8), jax.value_and_grad(loss)

    def step(carry: Tree) -> Tree:
        count, _, weights, (value, gradient), state = carry
        direction, state = lbfgs.update(gradient, state, weights)
        slope = jnp.abs(gradient @ direction)

        def too_long(trial: Tree) -> jax.Array:
            length, (reached, _) = trial
            return ~(reached <= value - ENOUGH_DECREASE * length * slope) & (length > SHORTEST_STEP)

        def shorter(trial: Tree) -> Tree:
            return trial[0] / 4, evaluate(weights - trial[0] / 4 * direction)

        length, found = jax.lax.while_loop(too_long, shorter, (4.0, (jnp.inf, gradient)))
        better = found[0] < value
        weights = jnp.where(better, weights - length * direction, weights)
        return count + 1, better, weights, found, state

    first = 0, True, start, evaluate(start), lbfgs.init(start)
    return jax.lax.while_loop(lambda carry: carry[1] & (carry[0] < steps), step, first)[2]


def predict(classifier: Tree, samples: Padded, log: bool = False) -> np.ndarray:
    """Returns the class probabilities, or their logarithms.

    It runs on the host, since one product is not worth a compilation.
    """
    logits = classify(jax.device_get(classifier), np.asarray(samples.features), np)
    return np.asarray((log_softmax if log else softmax)(logits, axis=1))
