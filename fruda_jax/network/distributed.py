"""A job as seen by one of several processes under `jax.distributed`."""

import collections
import contextlib
import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

from fruda_jax.network import addresses, handshake, pair
from fruda_jax.network.coordinator import Coordinator
from fruda_jax.network.job import Job
from fruda_jax.network.pipe import Pipe
from fruda_jax.network.placement import Placement
from fruda_jax.network.team import Team
from fruda_jax.network.transport import Wire
from fruda_jax.network.turns import Party, take_turns
from fruda_jax.network.watchdog import Watchdog
from fruda_jax.runtime import devices
from fruda_jax.runtime.errors import UserError

HUNG_UP = re.compile("(closed|reset) by (remote )?peer|broken pipe", re.IGNORECASE)


class DistributedJob(Job):
    def __init__(self, placement: Placement) -> None:
        super().__init__(placement)
        self._notes: collections.Counter[tuple[int, int]] = collections.Counter()
        self._pipes: dict[int, Pipe | None] = {}  # to the processes that serve the present caller
        self.teammates: list[int] = []  # the processes with which it shares a domain
        self._join()

    def _join(self) -> None:
        self._greeting = handshake.compose(self.placement)  # beforehand, as the driver can be slow
        self._coordinator = Coordinator(self.placement)
        self.watchdog = Watchdog(self._coordinator, self.placement)

    def start_devices(self) -> str:
        """Exchanges greetings with the other nodes, then starts the devices and describes them.

        The greetings come first, as JAX would wait minutes for a node that cannot take part.
        """
        index, nccl = self.placement.index, self.placement.nccl
        self._put(f"greeting/{index}", self._greeting | {"address": self._coordinator.own_address})
        greetings = [self._greeting_of(process) for process in range(self.placement.count)]
        self._shares = handshake.agree(greetings)
        address = addresses.reachable(index, [told["address"] for told in greetings])
        if nccl and not self.placement.slurm:
            addresses.confine_nccl_to(address)
        started = devices.start(self.placement.device, self._shares[index])
        self._joined = jax.devices("cuda") if nccl else self._coordinator.host_devices(address)
        self._devices = {device.process_index: device for device in reversed(self._joined)}
        return started

    def _greeting_of(self, process: int) -> handshake.Greeting:
        try:
            return self._coordinator.wait_for(f"greeting/{process}", self.placement.peer_timeout)
        except jax.errors.JaxRuntimeError as error:
            if not self.watchdog.still_beats(process):
                raise self.watchdog.lost(process) from error
            raise UserError(
                f"process {process} runs an older fruda_jax. Install one version on every node."
            ) from error

    def assign(self, domains: Sequence[str], hosted: list[list[str]]) -> None:
        super().assign(domains, hosted)
        self.watchdog.hosted = dict(enumerate(hosted))
        for name in domains:
            members = [index for index, names in enumerate(hosted) if name in names]
            if len(members) < 2:
                continue
            if not self.placement.nccl and any(self._shares[i].numbers for i in members):
                raise UserError(
                    f"processes {', '.join(map(str, members))} share '{name}', which on GPUs needs "
                    "--collectives=nccl. Add that flag, or start one process for each domain (a "
                    "process then uses all of its GPUs), or run with --device=cpu."
                )
            if self.placement.index in members:
                self.teammates += [index for index in members if index != self.placement.index]
                self.teams[name] = self._team(members)

    def _team(self, members: list[int]) -> Team:
        lead, *assistants = members

        def tell(length: int) -> None:
            for process in assistants:
                self._tell(process, str(length))

        own = [d for process in members for d in self._joined if d.process_index == process]
        return Team(own, tell, lambda: int(self._listen(lead)))

    @contextlib.contextmanager
    def explaining_collectives(self, processes: Sequence[int]) -> Iterator[None]:
        """Turns a failed collective with `processes` into an error that names its cause."""
        try:
            yield
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            cause = " ".join(str(error).split())
            if not (processes and re.search("gloo|nccl", cause, re.IGNORECASE)):
                raise
            if len(processes) == 1 and HUNG_UP.search(cause):
                raise self.watchdog.lost(processes[0], cause) from error
            for process in processes:
                if not self.watchdog.still_beats(process):
                    raise self.watchdog.lost(process, cause) from error
            cure = (
                "Set NCCL_DEBUG=INFO to learn more, or leave out --collectives=nccl."
                if self.placement.nccl
                else "Nodes must reach each other on every TCP port, not only the coordinator's."
            )
            raise UserError(
                f"{self.watchdog.named(processes[0])} is alive, but a collective operation with it "
                f"failed. {cure} The cause: {cause}"
            ) from error

    def lead(self, party: Party, callees: Sequence[str], servers: Sequence[Party]) -> Any:
        self._pipes = {self._process_of[name]: None for name in callees if not self.hosts(name)}
        result = super().lead(party, callees, servers)
        for process in self._pipes:
            self._tell(process, "done")
        return result

    def follow(self, caller: str, servers: Sequence[Party]) -> None:
        process = self._process_of[caller]
        pipe = self._pipe(process, self._ring)

        def bring_news() -> bool:
            nonlocal pipe
            if not pipe.calls:
                if self._listen(process) == "done":
                    return False
                self._tell(process, "ready")
                pipe = self._pipe(process, self._ring)
            pipe.exchange()
            return True

        take_turns(servers, bring_news)

    def leave(self) -> None:
        self.gather("farewell", None)
        self.watchdog.stand_down()
        self._coordinator.leave()

    def _connect(self, caller: str, callee: str) -> Wire:
        if self.hosts(callee):
            return super()._connect(caller, callee)
        process = self._process_of[callee]
        if process not in self._pipes:
            raise RuntimeError(f"'{caller}' calls '{callee}', which was not told to expect it")
        pipe = self._pipes[process]
        if not (pipe and pipe.calls):
            # A pair's first collective fails if one side is late, so they meet beforehand.
            self._tell(process, "calling")
            self._listen(process)
            pipe = self._pipes[process] = self._pipe(process)
        return pipe.dial(caller, callee)

    def _pipe(self, process: int, ring: Callable[[str, Wire], None] | None = None) -> Pipe:
        return Pipe(partial(self._combine, process), self.placement.index < process, ring)

    def _combine(self, process: int, collective: pair.Collective, vector: np.ndarray) -> np.ndarray:
        ends = tuple(self._devices[index] for index in sorted([self.placement.index, process]))
        with self.explaining_collectives([process]):
            return pair.across_devices(collective, ends, [vector])[0]

    def _tell(self, process: int, note: str) -> None:
        self._put(self._next_note(self.placement.index, process), note)

    def _listen(self, process: int) -> str:
        key = self._next_note(process, self.placement.index)
        return str(self._ask(self._coordinator.take, key))

    def _next_note(self, sender: int, receiver: int) -> str:
        self._notes[sender, receiver] += 1
        return f"meet/{sender}-{receiver}-{self._notes[sender, receiver]}"

    def _put(self, key: str, value: Any) -> None:
        self._ask(self._coordinator.put, key, value)

    def _get(self, key: str) -> Any:
        return self._ask(self._coordinator.wait_for, key)

    def _ask(self, request: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return request(*arguments)
        except jax.errors.JaxRuntimeError as error:
            raise self.watchdog.lost(0) from error
