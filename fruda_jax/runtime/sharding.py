"""Spreads a site's batches over the devices of its process, along the mesh axis `data`.

The weights are replicated. JAX's own partitioning then sums the gradient, and takes batch
normalisation's statistics, over the whole batch.
"""

from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from fruda_jax.runtime.errors import UserError


def require_shareable(field: str, batch: int) -> None:
    if batch % (count := jax.local_device_count()):
        raise UserError(
            f"{field} is {batch}, which the {count} devices of this process cannot share. Make it "
            f"a multiple of {count}, or use one GPU, with --device=N."
        )


def spread(batches: Any) -> Any:
    """A tree of arrays (steps, batch, ...), of whose every batch each device gets a part."""
    return _placed(batches, PartitionSpec(None, "data"))


def replicated(tree: Any) -> Any:
    return _placed(tree, PartitionSpec())


def _placed(tree: Any, spec: PartitionSpec) -> Any:
    if jax.local_device_count() == 1:
        return tree
    return jax.device_put(tree, NamedSharding(Mesh(np.array(jax.local_devices()), ("data",)), spec))
