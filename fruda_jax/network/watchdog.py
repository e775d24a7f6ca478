"""Ends this process when another fails, dies or is cut off, and says which.

The main thread may then be stuck inside a collective, so the watchdog exits the process itself.
"""

import contextlib
import os
import sys
import threading
import time
from collections.abc import Callable
from typing import NoReturn

from fruda_jax.network.coordinator import Coordinator
from fruda_jax.network.placement import Placement
from fruda_jax.runtime.errors import PeerError

BEATS_PER_TIMEOUT = 6
GRACE_SECONDS = 1.0  # for word of a failure to spread before the coordinator goes away


class Watchdog:
    def __init__(self, coordinator: Coordinator, placement: Placement) -> None:
        self._coordinator, self._placement = coordinator, placement
        self._last_contact = time.monotonic()
        self._ending = threading.Lock()
        self.hosted: dict[int, list[str]] = {}
        for watch in self._beat, self._watch_coordinator, self._await_abort:
            _in_background(watch)

    def named(self, process: int) -> str:
        domains = ", ".join(self.hosted.get(process, ["not yet known"]))
        return f"process {process} (domains: {domains})"

    def lost(self, process: int, cause: str = "") -> PeerError:
        return PeerError(
            f"lost contact with {self.named(process)}. Check that node and the network, then run "
            f"the same command on every node to resume.{cause and f' The cause: {cause}'}"
        )

    def still_beats(self, process: int) -> bool:
        """Whether a process sends another heartbeat within half of the peer timeout."""
        key, deadline = f"beat/{process}", time.monotonic() + self._placement.peer_timeout / 2
        with contextlib.suppress(RuntimeError):
            last = self._coordinator.listing("beat").get(key)
            while time.monotonic() < deadline:
                time.sleep(0.1)
                if self._coordinator.listing("beat").get(key) != last:
                    return True
        return False

    def abort(self, message: str, status: int) -> NoReturn:
        """Stops the whole job."""
        if status == PeerError.exit_status:
            time.sleep(GRACE_SECONDS / 2)  # the peer may have said why it left
        self._ending.acquire()
        if self._placement.speaks or status == PeerError.exit_status:
            print(f"error: {message}", file=sys.stderr, flush=True)
        notice = {"process": self._placement.index, "message": message, "status": status}
        _in_background(lambda: self._coordinator.put("abort", notice))
        self._exit(status)

    def stand_down(self) -> None:
        self._ending.acquire()

    def _exit(self, status: int) -> NoReturn:
        time.sleep(GRACE_SECONDS * (1.5 if self._placement.index == 0 else 0.5))
        sys.stdout.flush()
        os._exit(status)  # after a failure, JAX hangs in an ordinary exit

    def _await_abort(self) -> None:
        notice = self._coordinator.wait_for("abort")
        self._ending.acquire()
        if self._placement.speaks:
            told = f"error: process {notice['process']} stopped the job: {notice['message']}"
            print(told, file=sys.stderr, flush=True)
        self._exit(notice["status"])

    def _beat(self) -> None:
        """Publishes this process's heartbeat counter.

        Process 0 also watches the others' counters, and aborts the job if one stalls.
        """
        index, timeout = self._placement.index, self._placement.peer_timeout
        heard = dict.fromkeys(range(1, self._placement.count), (None, time.monotonic()))
        for beat in range(sys.maxsize):
            self._coordinator.put(f"beat/{index}", beat)
            self._last_contact = now = time.monotonic()
            if index == 0:
                beats = self._coordinator.listing("beat")
                for process, (count, since) in heard.items():
                    if (latest := beats.get(f"beat/{process}")) != count:
                        heard[process] = latest, now
                    elif now - since > timeout:
                        self.abort(str(self.lost(process)), PeerError.exit_status)
            time.sleep(timeout / BEATS_PER_TIMEOUT)

    def _watch_coordinator(self) -> None:
        while time.monotonic() - self._last_contact < self._placement.peer_timeout:
            time.sleep(0.5)
        self.abort(str(self.lost(0)), PeerError.exit_status)


def _in_background(work: Callable[[], None]) -> None:
    def quietly() -> None:
        # A call fails once the coordinator has gone, which _watch_coordinator then reports.
        with contextlib.suppress(RuntimeError):
            work()

    threading.Thread(target=quietly, daemon=True).start()
