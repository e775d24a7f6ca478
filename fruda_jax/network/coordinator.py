"""Joins a job of `jax.distributed`. Every use of JAX's private API is in this file.

Unless NCCL is asked for, JAX's own backends know nothing of the job, and only a further CPU client
takes part. So CPU and GPU nodes mix, a GPU can be shared, and every process caches compilations.
"""

import json
import os
import zlib
from typing import Any

import jax
from jax._src import clusters, distributed
from jax._src.lib import _jax, xla_client

from fruda_jax.network import addresses
from fruda_jax.network.placement import Placement

FOREVER_SECONDS = 30 * 24 * 3600  # waits are ended by the watchdog, not by a deadline


class Coordinator:
    """The job's key-value store, which lives in process 0. Values travel as deflated JSON."""

    def __init__(self, placement: Placement) -> None:
        """Joins the job, and returns once every process has joined."""
        address = placement.coordinator or clusters.SlurmCluster.get_coordinator_address(
            None, os.environ.get("JAX_COORDINATOR_PORT")
        )
        name, _, port = address.rpartition(":")
        self.own_address = addresses.facing(name.strip("[]"), int(port))
        if placement.index == 0:
            addresses.check_can_listen(name.strip("[]"), int(port))
        # With the preemption service on, SIGTERM is swallowed.
        jax.config.update("jax_enable_preemption_service", False)
        # JAX 0.12 tags a collective by its program, with the lines that called it. A pair's two
        # ends call from different lines, and would wait for each other for ever.
        jax.config.update("jax_traceback_in_locations_limit", 0)
        self._placement = placement
        self._state = distributed.global_state if placement.nccl else distributed.State()
        self._state.initialize(
            address,
            placement.count,
            placement.index,
            cluster_detection_method="deactivate",  # detection can query cloud metadata addresses
            # A cluster node's name often resolves to loopback on that node, so bind all addresses.
            coordinator_bind_address=None if placement.slurm else address,
            initialization_timeout=placement.start_timeout,
            # Longer than the watchdog's, which can name the peer where JAX would only abort.
            heartbeat_timeout_seconds=3 * placement.peer_timeout,
        )
        self._client: Any = self._state.client

    def host_devices(self, address: str) -> list[jax.Device]:
        """The CPU devices for collectives between hosts, one for each process.

        Every process must call this. Gloo listens on `address` alone.
        """
        hosts: Any = xla_client.make_cpu_client(
            distributed_client=self._client,
            node_id=self._placement.index,
            num_nodes=self._placement.count,
            collectives=_jax.make_gloo_tcp_collectives(self._client, hostname=address),
            num_devices=1,
        )
        return list(hosts.devices())

    def leave(self) -> None:
        self._state.shutdown()

    def put(self, key: str, value: Any) -> None:
        packed = zlib.compress(json.dumps(value).encode())
        self._client.key_value_set_bytes(key, packed, allow_overwrite=True)

    def wait_for(self, key: str, seconds: int = FOREVER_SECONDS) -> Any:
        return _unpack(self._client.blocking_key_value_get_bytes(key, 1000 * seconds))

    def take(self, key: str) -> Any:
        value = self.wait_for(key)
        self._client.key_value_delete(key)
        return value

    def listing(self, folder: str) -> dict[str, Any]:
        return {key: _unpack(value) for key, value in self._client.key_value_dir_get_bytes(folder)}


def _unpack(packed: bytes) -> Any:
    return json.loads(zlib.decompress(packed))
