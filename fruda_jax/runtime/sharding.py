"""The mesh axis `data`, along which a site's devices each take an equal part of every batch.

The weights are replicated. JAX's own partitioning then sums the gradient, and takes batch
normalisation's statistics, over the whole batch.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, cast

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from fruda_jax.runtime.errors import UserError


@dataclass(frozen=True)
class DataAxis:
    """The devices over which a site's training is data-parallel.

    They may belong to several processes, which must then all make the same calls.
    """

    devices: tuple[jax.Device, ...] = ()  # one or none: JAX's default device

    def can_share(self, batch: int) -> bool:
        return self._is_single or not batch % len(self.devices)

    def require_shareable(self, field: str, batch: int) -> None:
        if not self.can_share(batch):
            count = len(self.devices)
            raise UserError(
                f"{field} is {batch}, which the {count} devices of this site cannot share equally. "
                f"Make it a multiple of {count}, or use fewer devices, with --processes or "
                "--device=N."
            )

    def spread(self, read: Callable[[slice], np.ndarray], shape: tuple[int, ...]) -> jax.Array:
        """Builds an array of shape (steps, batch, ...), sharded along its batch axis.

        `read` returns the slice of that axis that one device takes.
        """
        if self._is_single:
            return jax.device_put(read(slice(None)))
        return jax.make_array_from_callback(
            shape, self._sharding(None, "data"), lambda index: read(cast(Any, index)[1])
        )

    def replicated(self, tree: Any) -> Any:
        """Copies a tree to each device. Every process gives the same values, so none are sent."""
        if self._is_single:
            return tree
        everywhere = self._sharding()

        def place(leaf: Any) -> jax.Array:
            copies = [jax.device_put(leaf, device) for device in everywhere.addressable_devices]
            return jax.make_array_from_single_device_arrays(np.shape(leaf), everywhere, copies)

        return jax.tree.map(place, tree)

    def local(self, tree: Any) -> Any:
        """This process's copy of a program's results, on its first device."""
        if self._is_single:
            return tree
        whole, first = jax.device_put(tree, self._sharding()), jax.local_devices()[0]
        return jax.tree.map(lambda leaf: jax.device_put(leaf.addressable_data(0), first), whole)

    @property
    def _is_single(self) -> bool:
        return len(self.devices) < 2

    def _sharding(self, *axes: str | None) -> NamedSharding:
        return NamedSharding(Mesh(np.array(self.devices), ("data",)), PartitionSpec(*axes))
