"""Calls between two processes of `jax.distributed`, carried by collectives over `pair`.

A collective blocks, and both processes must enter the same one. So they do only one thing: swap
what each has queued. The caller's process swaps whenever it sends or waits, and the other whenever
all of its parties wait. A mean is `lax.pmean`, which both first announce in a swap.
"""

import contextlib
import itertools
from collections.abc import Callable

import msgpack
import numpy as np

from fruda_jax.network import pair
from fruda_jax.network.local import BACKLOG, Inbox
from fruda_jax.network.transport import HopFailed, Wire
from fruda_jax.network.turns import until
from fruda_jax.runtime.errors import PeerError

OPEN, FRAME, CLOSE = range(3)
LENGTH_BYTES = 8
GRAIN = 128  # sizes are rounded up to a multiple of it, so similar messages share a compilation
Combine = Callable[[pair.Collective, np.ndarray], np.ndarray]


class Pipe:
    """One process's end of a pipe to another. It lasts until the caller has closed every call."""

    def __init__(
        self, combine: Combine, first: bool, ring: Callable[[str, Wire], None] | None = None
    ) -> None:
        """Opens one end. `first` is whether this process comes first in the pair.

        `ring` is given each incoming call's callee and wire. The calling process has no `ring`.
        """
        self._combine, self._first, self._ring = combine, first, ring
        self._numbers, self._window, self._broken = itertools.count(), GRAIN, False
        self.swaps = 0
        self.calls: dict[int, Inbox] = {}
        self.outbox: list[tuple[int, int, object]] = []

    def dial(self, caller: str, callee: str) -> Wire:
        number = next(self._numbers)
        self.calls[number] = Inbox(callee)
        self.outbox.append((OPEN, number, [caller, callee]))
        return CallingWire(self, number)

    def exchange(self) -> None:
        sent, self.outbox = self.outbox, []
        arrived = msgpack.unpackb(self._swap(msgpack.packb(sent)))
        self.swaps += 1
        if not (sent or arrived):
            raise RuntimeError("two processes each wait for a message from the other")
        for action, number, content in arrived:
            if action == OPEN and self._ring:
                self.calls[number] = Inbox(content[0])
                self._ring(content[1], AnsweringWire(self, number))
            elif action == FRAME and number in self.calls:
                self.calls[number].frames.append(content)
            elif number in self.calls:
                self.calls[number].hung_up = True
                if self._ring:
                    del self.calls[number]

    def combine(self, collective: pair.Collective, vector: np.ndarray) -> np.ndarray:
        if self._broken:
            raise PeerError("an earlier collective with this peer failed")
        self._broken = True
        result = self._combine(collective, vector)
        self._broken = False
        return result

    def _swap(self, content: bytes) -> bytes:
        """Sends `content` to the other process, and returns what that process sent.

        The first collective carries a window of bytes, and a second carries any remainder. A window
        that fitted the last sync usually fits the next, which then takes one trip.
        """
        own = len(content).to_bytes(LENGTH_BYTES, "little") + content
        theirs = self._carry(pair.swap, own[: self._window], self._window)
        length = LENGTH_BYTES + int.from_bytes(theirs[:LENGTH_BYTES], "little")
        shorter, longer = sorted([len(own), length])
        if longer > self._window:
            one_way = pair.forward if (len(own) == longer) == self._first else pair.backward
            collective = pair.swap if shorter > self._window else one_way
            theirs += self._carry(collective, own[self._window :], _rounded(longer - self._window))
        self._window = _rounded(longer) if shorter > GRAIN else GRAIN
        return theirs[LENGTH_BYTES:length]

    def _carry(self, collective: pair.Collective, content: bytes, size: int) -> bytes:
        padded = np.frombuffer(content.ljust(size, b"\0"), np.uint8)
        return self.combine(collective, padded).tobytes()


class _PipeWire:
    def __init__(self, pipe: Pipe, number: int) -> None:
        self._pipe, self._number, self._inbox = pipe, number, pipe.calls[number]
        self.peer = self._inbox.peer

    def _queue(self, frame: bytes) -> None:
        if self._inbox.hung_up:
            raise HopFailed(f"'{self.peer}' hung up.")
        self._pipe.outbox.append((FRAME, self._number, frame))


class CallingWire(_PipeWire):
    async def send(self, frame: bytes) -> None:
        self._queue(frame)
        self._pipe.exchange()

    async def receive(self, most: int) -> bytes:
        while not self._inbox.has_news():
            self._pipe.exchange()
        return self._inbox.take()

    async def mean(self, vector: np.ndarray) -> np.ndarray:
        await self.send(_marker(vector))
        _expect(await self.receive(GRAIN), vector, self.peer)
        return self._pipe.combine(pair.mean, vector)

    async def close(self) -> None:
        if self._pipe.calls.pop(self._number, None):
            self._pipe.outbox.append((CLOSE, self._number, None))
            with contextlib.suppress(PeerError):  # the watchdog reports it
                self._pipe.exchange()


class AnsweringWire(_PipeWire):
    async def send(self, frame: bytes) -> None:
        await until(lambda: len(self._pipe.outbox) < BACKLOG or self._inbox.hung_up)
        self._queue(frame)

    async def receive(self, most: int) -> bytes:
        await until(self._inbox.has_news)
        return self._inbox.take()

    async def mean(self, vector: np.ndarray) -> np.ndarray:
        self._queue(_marker(vector))
        swaps = self._pipe.swaps
        await until(lambda: self._pipe.swaps > swaps or self._inbox.hung_up)
        _expect(await self.receive(GRAIN), vector, self.peer)
        return self._pipe.combine(pair.mean, vector)

    async def close(self) -> None:
        self._pipe.outbox.append((CLOSE, self._number, None))


def _marker(vector: np.ndarray) -> bytes:
    return f"pmean {len(vector)} {vector.dtype}".encode()


def _expect(frame: bytes, vector: np.ndarray, peer: str) -> None:
    """Raises HopFailed unless the peer's frame announces a mean of the same length and type.

    Collectives of different programs mix silently, so both ends first say what they will do.
    """
    if frame != _marker(vector):
        raise HopFailed(
            f"'{peer}' is out of step: it was expected to average {len(vector)} values with this "
            "site."
        )


def _rounded(size: int) -> int:
    return size + -size % GRAIN
