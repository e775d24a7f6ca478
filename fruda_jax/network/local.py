"""Calls between the sites of one process."""

import collections
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax

from fruda_jax.network import pair
from fruda_jax.network.transport import HopFailed, Wire
from fruda_jax.network.turns import until

BACKLOG = 8  # how many frames a sender may be ahead of its receiver


class Inbox:
    """What has reached one end of a call."""

    def __init__(self, peer: str) -> None:
        self.peer = peer
        self.frames: collections.deque[bytes] = collections.deque()
        self.hung_up = False

    def has_news(self) -> bool:
        return bool(self.frames) or self.hung_up

    def take(self) -> bytes:
        if not self.frames:
            raise HopFailed(f"'{self.peer}' hung up.")
        return self.frames.popleft()


class Meeting:
    """One `lax.pmean` of a call. The first end to come waits, and the second runs it for both."""

    def __init__(self, vector: Any) -> None:
        self.first, self.is_over = vector, False
        self.mean: jax.Array | None = None  # stays None if the two vectors are not alike

    def join(self, second: Any) -> None:
        if (self.first.shape, self.first.dtype) == (second.shape, second.dtype):
            self.mean = pair.mean_on_one_device(self.first, second)
        self.is_over = True


class LocalWire:
    def __init__(self, own: Inbox, theirs: Inbox, waiting: list[Meeting]) -> None:
        self.peer, self._own, self._theirs, self._waiting = own.peer, own, theirs, waiting

    async def send(self, frame: bytes) -> None:
        await until(lambda: len(self._theirs.frames) < BACKLOG or self._own.hung_up)
        if self._own.hung_up:
            raise HopFailed(f"'{self.peer}' hung up.")
        self._theirs.frames.append(frame)

    async def receive(self, most: int) -> bytes:
        await until(self._own.has_news)
        return self._own.take()

    async def mean(self, vector: Any) -> Any:
        if self._waiting:
            (meeting := self._waiting.pop()).join(vector)
        else:
            self._waiting.append(meeting := Meeting(vector))
            await until(lambda: meeting.is_over or self._own.has_news())
        if meeting.mean is None:
            self._waiting.clear()
            raise HopFailed(
                f"'{self.peer}' is out of step: it was expected to average {len(vector)} values "
                "with this site."
            )
        return meeting.mean

    async def close(self) -> None:
        self._theirs.hung_up = True


def wire_pair(caller: str, callee: str) -> tuple[Wire, Wire]:
    at_caller, at_callee = Inbox(callee), Inbox(caller)
    waiting: list[Meeting] = []
    return LocalWire(at_caller, at_callee, waiting), LocalWire(at_callee, at_caller, waiting)


@dataclass(frozen=True)
class JobTransport:
    """The transport of one site in a job. The members are fixed: if one fails, the job stops."""

    site: str
    connect: Callable[[str, str], Wire]
    ringing: collections.deque[Wire]
    tolerant: bool = False

    async def dial(self, peer: str) -> Wire:
        return self.connect(self.site, peer)

    async def accept(self) -> Wire:
        await until(lambda: self.ringing)
        return self.ringing.popleft()
