"""An encoder's normalisation layers, and their statistics at a new site."""

from collections.abc import Callable
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict

from fruda_jax.models import containers
from fruda_jax.models.network import Network, Tree, as_float
from fruda_jax.runtime.jit import quick_jit

NORMS = nn.BatchNorm, nn.LayerNorm, nn.GroupNorm, nn.InstanceNorm, nn.RMSNorm


def norm_weights(network: Network, variables: Tree, shape: tuple[int, ...]) -> Tree:
    """Returns a mask of the encoder's parameters: True for normalisation scales and offsets."""
    paths = {layer.path for layer in network.layers(variables, shape, NORMS)}
    return unflatten_dict({path: path[:-1] in paths for path in flatten_dict(variables["params"])})


@quick_jit(static_argnames="network")
def batch_statistics(network: Network, variables: Tree, samples: jax.Array) -> Tree:
    """Each batch normalisation's mean and variance on these samples, with dropout off.

    Each layer is measured after the earlier layers have taken their new statistics.
    """

    def measure(call: Callable[..., Any], args: Any, kwargs: Any, context: Any) -> Any:
        norm = context.module
        if isinstance(norm, nn.BatchNorm) and context.method_name == "__call__":
            x = jnp.asarray(args[0] if args else kwargs["x"], jnp.float32)
            others = tuple(set(range(x.ndim)) - set(np.atleast_1d(norm.axis) % x.ndim))
            norm.put_variable("batch_stats", "mean", x.mean(others))
            norm.put_variable("batch_stats", "var", x.var(others))
        return call(*args, **kwargs)

    with nn.intercept_methods(measure):
        _, measured = network.apply(variables, as_float(samples), False, mutable=["batch_stats"])
    return containers.as_dicts(measured["batch_stats"])


def pooled(batches: list[Tree]) -> Tree:
    """The statistics of several batches of one size, taken together."""
    each = [flatten_dict(batch) for batch in jax.device_get(batches)]
    found = {path: np.mean([own[path] for own in each], axis=0) for path in each[0]}
    for *layer, name in found:
        if name == "var" and (*layer, "mean") in found:
            found[*layer, name] += np.var([own[*layer, "mean"] for own in each], axis=0)
    return unflatten_dict(found)
