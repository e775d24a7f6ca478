"""One of several processes under `jax.distributed`."""

import collections
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

from fruda_jax.network import coordinator, pair
from fruda_jax.network.pipe import Pipe
from fruda_jax.network.placement import Placement
from fruda_jax.network.runtime import Runtime
from fruda_jax.network.transport import Wire
from fruda_jax.network.turns import Party, take_turns
from fruda_jax.network.watchdog import Watchdog


class DistributedRuntime(Runtime):
    def __init__(self, placement: Placement) -> None:
        super().__init__()
        self.placement = placement
        self._notes: collections.Counter[tuple[int, int]] = collections.Counter()
        self._pipes: dict[int, Pipe | None] = {}  # to the processes that serve the present caller
        self._join()

    def _join(self) -> None:
        self._coordinator = coordinator.connect(self.placement)
        self.watchdog = Watchdog(self._coordinator, self.placement)
        jax.devices()  # every process must join the backend's start-up, even an idle one

    def assign(self, domains: Sequence[str], hosted: list[list[str]]) -> None:
        super().assign(domains, hosted)
        self.watchdog.hosted = dict(enumerate(hosted))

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
        jax.distributed.shutdown()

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
        devices = tuple(pair.device_of(index) for index in sorted([self.placement.index, process]))
        try:
            return pair.across_devices(collective, devices, [vector])[0]
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            if "gloo" in str(error).lower() or "nccl" in str(error).lower():
                raise self.watchdog.lost(process) from error
            raise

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
