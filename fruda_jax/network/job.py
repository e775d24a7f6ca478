"""A job: which process hosts which domain, and what carries their calls.

This module has the single-process job, which distributed.py extends.
"""

import collections
from collections.abc import Sequence
from typing import Any

from fruda_jax.network.local import JobTransport, wire_pair
from fruda_jax.network.placement import Placement
from fruda_jax.network.team import Team
from fruda_jax.network.transport import Transport, Wire
from fruda_jax.network.turns import Party, take_turns
from fruda_jax.runtime import devices
from fruda_jax.runtime.errors import UserError

# The kinds of notice that a process may announce to all others. Their values are JSON.
NOTICES = (
    "handshake",
    "task",
    "classes",
    "changes",
    "retired",
    "updated",
    "readiness",
    "bid",
    "partners",
    "record",
    "taught",
    "farewell",
)


class Job:
    """One process that hosts every domain."""

    def __init__(self, placement: Placement | None = None) -> None:
        self.placement = placement or Placement()
        self.teams: dict[str, Team] = {}  # for each domain that it shares with other processes
        self._notices: dict[str, Any] = {}
        self._process_of: dict[str, int] = {}
        self._ringing: dict[str, collections.deque[Wire]]
        self._ringing = collections.defaultdict(collections.deque)

    def start_devices(self) -> str:
        """Starts JAX's devices, and returns a description of what this process computes on."""
        return devices.start_alone(self.placement.device)

    def hosts(self, domain: str) -> bool:
        """Whether this process is the domain's lead, and so runs its party. An assistant is not."""
        return self._process_of[domain] == self.placement.index

    def assign(self, domains: Sequence[str], hosted: list[list[str]]) -> None:
        """Checks and records which process leads each domain.

        `hosted` holds the domains that each process claims. Of several processes that claim a
        domain, the first leads.
        """
        claims = collections.Counter(name for names in hosted for name in names)
        if wrong := [n for n in [*domains, *claims] if bool(claims[n]) != (n in domains)]:
            raise UserError(
                f"domain '{wrong[0]}' is hosted by {claims[wrong[0]]} processes. The nodes' "
                f"--hosts must together name each of {', '.join(domains)}, and nothing else."
            )
        for index, names in enumerate(hosted):
            for name in names:
                if name in self._process_of and len(names) > 1:
                    raise UserError(
                        f"domain '{name}' is hosted by {claims[name]} processes. To share it, the "
                        f"--hosts of process {index} must name that domain and no other."
                    )
                self._process_of.setdefault(name, index)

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

    def transport(self, site: str) -> Transport:
        return JobTransport(site, self._connect, self._ringing[site])

    def lead(self, party: Party, callees: Sequence[str], servers: Sequence[Party]) -> Any:
        """Runs a party that may call the `callees`, beside the servers of those hosted here.

        Every process must hold its conversations in the same order.
        """
        results = take_turns([party, *servers])
        if party not in results:
            raise RuntimeError("a site waits for a message that no one will send")
        return results[party]

    def follow(self, caller: str, servers: Sequence[Party]) -> None:
        """Runs the servers until the party that the caller's process leads has ended."""
        raise NotImplementedError("one process has no remote domains")

    def _connect(self, caller: str, callee: str) -> Wire:
        calling, answering = wire_pair(caller, callee)
        self._ring(callee, answering)
        return calling

    def _ring(self, site: str, wire: Wire) -> None:
        self._ringing[site].append(wire)

    def _put(self, key: str, value: Any) -> None:
        self._notices[key] = value

    def _get(self, key: str) -> Any:
        return self._notices[key]
