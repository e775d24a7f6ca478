"""Which process hosts which domain, and how processes reach one another."""

import collections
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from fruda_jax.errors import UserError
from fruda_jax.network import coordinator, pair
from fruda_jax.network.placement import Placement
from fruda_jax.network.watchdog import Watchdog

# What every process is told. All of it is JSON.
NOTICES = ("handshake", "task", "readiness", "record", "farewell")


class Runtime:
    """One process that hosts every domain."""

    placement = Placement()

    def __init__(self) -> None:
        self._notices: dict[str, Any] = {}
        self._process_of: dict[str, int] = {}

    def hosts(self, domain: str) -> bool:
        return self._process_of[domain] == self.placement.index

    def assign(self, domains: Sequence[str], hosted: list[list[str]]) -> None:
        """`hosted` holds each process's claims."""
        claims = collections.Counter(name for names in hosted for name in names)
        if wrong := [name for name in [*domains, *claims] if claims[name] != (name in domains)]:
            raise UserError(
                f"domain '{wrong[0]}' is hosted by {claims[wrong[0]]} processes. The nodes' "
                f"--hosts must together name each of {', '.join(domains)} once, and nothing else."
            )
        self._process_of = {name: index for index, names in enumerate(hosted) for name in names}

    def announce(self, kind: str, topic: str, value: Any) -> None:
        if kind not in NOTICES:
            raise ValueError(f"undeclared kind of notice: {kind}")
        self._put(f"{kind}/{topic}", value)

    def hear(self, kind: str, topic: str) -> Any:
        return self._get(f"{kind}/{topic}")

    def gather(self, kind: str, value: Any) -> list[Any]:
        """Every process's value, once all have given one. Each kind is gathered once."""
        self.announce(kind, str(self.placement.index), value)
        return [self.hear(kind, str(index)) for index in range(self.placement.count)]

    def agree_on_size(self, kind: str, sender: str, receiver: str, size: int) -> int:
        """The size of a message that is about to be carried. A receiver passes 0."""
        raise NotImplementedError("one process has no remote domains")

    def carry(self, sender: str, receiver: str, payload: bytes, size: int) -> bytes:
        """Moves bytes between a hosted domain and a remote one. A receiver passes none."""
        raise NotImplementedError("one process has no remote domains")

    def combine(self, collective: pair.Collective, peer: str, vector: jax.Array) -> np.ndarray:
        raise NotImplementedError("one process has no remote domains")

    def _put(self, key: str, value: Any) -> None:
        self._notices[key] = value

    def _get(self, key: str) -> Any:
        return self._notices[key]


class DistributedRuntime(Runtime):
    """One of several processes under `jax.distributed`."""

    def __init__(self, placement: Placement) -> None:
        super().__init__()
        self.placement = placement
        self._coordinator = coordinator.connect(placement)
        self.watchdog = Watchdog(self._coordinator, placement)
        self._meetings: collections.Counter[int] = collections.Counter()
        jax.devices()  # every process must join the backend's start-up, even an idle one

    def assign(self, domains: Sequence[str], hosted: list[list[str]]) -> None:
        super().assign(domains, hosted)
        self.watchdog.hosted = dict(enumerate(hosted))

    def agree_on_size(self, kind: str, sender: str, receiver: str, size: int) -> int:
        peer = receiver if self.hosts(sender) else sender
        return size + self._meet(peer, [kind, sender, receiver], size)

    def carry(self, sender: str, receiver: str, payload: bytes, size: int) -> bytes:
        peer = receiver if self.hosts(sender) else sender
        upwards = self._process_of[sender] < self._process_of[receiver]
        # Sizes are rounded up a little, so that similar messages share a compilation.
        vector: Any = np.frombuffer(payload.ljust(size + -size % 128, b"\0"), np.uint8)
        carried = self.combine(pair.forward if upwards else pair.backward, peer, vector)
        return carried.tobytes()[:size]

    def combine(self, collective: pair.Collective, peer: str, vector: jax.Array) -> np.ndarray:
        process = self._process_of[peer]
        devices = tuple(pair.device_of(index) for index in sorted([self.placement.index, process]))
        try:
            return pair.across_devices(collective, devices, [vector])[0]
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            if "gloo" in str(error).lower() or "nccl" in str(error).lower():
                raise self.watchdog.lost(process) from error
            raise

    def leave(self) -> None:
        self.gather("farewell", None)
        self.watchdog.stand_down()
        jax.distributed.shutdown()

    def _meet(self, peer: str, purpose: list[str], size: int) -> int:
        """Returns the peer's size.

        A pair's first collective fails if one side is late, and collectives of equal size from
        different programs mix silently. So both sides first say what they are about to do.
        """
        own, other = self.placement.index, self._process_of[peer]
        self._meetings[other] += 1
        self._put(f"meet/{own}-{other}-{self._meetings[other]}", [purpose, size])
        theirs, size = self._ask(
            self._coordinator.take, f"meet/{other}-{own}-{self._meetings[other]}"
        )
        if theirs != purpose:
            raise RuntimeError(f"process {other} is at {theirs}, but this one is at {purpose}")
        return int(size)

    def _put(self, key: str, value: Any) -> None:
        self._ask(self._coordinator.put, key, value)

    def _get(self, key: str) -> Any:
        return self._ask(self._coordinator.wait_for, key)

    def _ask(self, request: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return request(*arguments)
        except jax.errors.JaxRuntimeError as error:
            raise self.watchdog.lost(0) from error
