"""Collectives over the `pair` axis: two nodes' devices, or two rows on one device."""

from collections.abc import Callable, Sequence
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.typing import ArrayLike

Collective = Callable[[jax.Array], jax.Array]


def mean(x: jax.Array) -> jax.Array:
    return jax.lax.pmean(x, "pair")


def swap(x: jax.Array) -> jax.Array:
    return jax.lax.ppermute(x, "pair", [(0, 1), (1, 0)])


def forward(x: jax.Array) -> jax.Array:
    return jax.lax.ppermute(x, "pair", [(0, 1)])


def backward(x: jax.Array) -> jax.Array:
    return jax.lax.ppermute(x, "pair", [(1, 0)])


@jax.jit
def mean_on_one_device(first: jax.Array, second: jax.Array) -> jax.Array:
    """The mean of two vectors on one device, where `pair` is an axis of `vmap`, not of a mesh."""
    return jax.vmap(mean, axis_name="pair")(jnp.stack([first, second]))[0]


@cache
def _compiled(
    collective: Collective, devices: tuple[jax.Device, ...], axis: str
) -> tuple[Collective, Mesh]:
    mesh, rows = Mesh(np.array(devices), (axis,)), PartitionSpec(axis)
    return jax.jit(jax.shard_map(collective, mesh=mesh, in_specs=rows, out_specs=rows)), mesh


def across_devices(
    collective: Collective,
    devices: tuple[jax.Device, ...],
    vectors: Sequence[ArrayLike],
    axis: str = "pair",
) -> list[np.ndarray]:
    """Runs a collective across `devices`, with one vector in and out for each of this process's."""
    run, mesh = _compiled(collective, devices, axis)
    own = [device for device in devices if device.process_index == device.client.process_index()]
    shards = [jax.device_put(vector, device) for vector, device in zip(vectors, own, strict=True)]
    whole = jax.make_array_from_single_device_arrays(
        (len(devices) * len(shards[0]),), NamedSharding(mesh, PartitionSpec(axis)), shards
    )
    return [np.asarray(shard.data) for shard in run(whole).addressable_shards]
