"""Starts `jax.distributed`. Every use of JAX's private API is in this file."""

import json
import socket
import zlib
from typing import Any

import jax
from jax._src import clusters, distributed, xla_bridge
from jax._src.lib import _jax

from fruda_jax.network.placement import Placement

FOREVER_MS = 30 * 24 * 3600 * 1000  # waits are ended by the watchdog, not by a deadline


class Coordinator:
    """The job's key-value store, which lives in process 0. Values travel as deflated JSON."""

    def __init__(self) -> None:
        self._client: Any = distributed.global_state.client

    def put(self, key: str, value: Any) -> None:
        packed = zlib.compress(json.dumps(value).encode())
        self._client.key_value_set_bytes(key, packed, allow_overwrite=True)

    def wait_for(self, key: str) -> Any:
        return _unpack(self._client.blocking_key_value_get_bytes(key, FOREVER_MS))

    def take(self, key: str) -> Any:
        value = self.wait_for(key)
        self._client.key_value_delete(key)
        return value

    def listing(self, folder: str) -> dict[str, Any]:
        return {key: _unpack(value) for key, value in self._client.key_value_dir_get_bytes(folder)}


def _unpack(packed: bytes) -> Any:
    return json.loads(zlib.decompress(packed))


def connect(placement: Placement) -> Coordinator:
    # With the preemption service on, SIGTERM is swallowed.
    jax.config.update("jax_enable_preemption_service", False)
    address: str | None = placement.coordinator
    devices = placement.device_ids
    if placement.slurm:
        address, _, _, devices = clusters.ClusterEnv.auto_detect_unset_distributed_params(
            address or None, placement.count, placement.index, devices, "slurm", None
        )
    host, port = str(address).rsplit(":", 1)
    own_address = _address_facing(host.strip("[]"), int(port))
    # A cluster's names often resolve to loopback on their own host, so there it binds them all.
    jax.distributed.initialize(
        address,
        placement.count,
        placement.index,
        local_device_ids=devices,
        cluster_detection_method="deactivate",  # detection can query cloud metadata addresses
        coordinator_bind_address=None if placement.slurm else address,
        initialization_timeout=placement.start_timeout,
        # Longer than the watchdog's, which can name the peer where JAX would only abort.
        heartbeat_timeout_seconds=3 * placement.peer_timeout,
    )
    if not (placement.slurm and own_address.startswith("127.")):
        _listen_for_collectives_on(own_address)
    return Coordinator()


def _address_facing(host: str, port: int) -> str:
    """This machine's address on the route to the coordinator. No packet is sent."""
    family, kind, _, _, address = socket.getaddrinfo(host, port, type=socket.SOCK_DGRAM)[0]
    with socket.socket(family, kind) as probe:
        probe.connect(address)
        return str(probe.getsockname()[0])


def _listen_for_collectives_on(address: str) -> None:
    """Left alone, Gloo listens on whatever the host name resolves to, even in a local run."""

    def make_client() -> Any:
        client: Any = distributed.global_state.client
        return xla_bridge.make_cpu_client(_jax.make_gloo_tcp_collectives(client, hostname=address))

    xla_bridge.register_backend_factory("cpu", make_client, priority=0, fail_quietly=False)
