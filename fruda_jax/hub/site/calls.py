"""One call between two sites, which delivers whole messages once and in order.

The frames that carry them may arrive twice or out of order.
"""

import asyncio
import collections
import time
from collections.abc import Awaitable, Callable

from fruda_jax.hub.wire.frames import CHUNK, LARGEST_FRAME, Frame, Type
from fruda_jax.network.transport import HopFailed

WINDOW = 16  # the most frames of a call that may be on their way to the hub
UNREAD_BYTES = 2**27  # the most that a peer may send ahead of a `receive`
ANSWER_TIMEOUTS = 20  # how many peer timeouts a peer that is alive may take over one message
REFUSALS = {
    b"gone": "has been restarted",
    b"busy": "has too many calls open with this site",
    b"key": "has pinned another key for this site, and refuses this one",
}


class Call:
    """One end of a call through the hub. Runs in the connection's thread.

    `mail` sends a frame, and returns once the hub has stored it.
    """

    def __init__(
        self,
        peer: str,
        heading: tuple[bytes, bytes, bytes],
        mail: Callable[[Frame], Awaitable[None]],
        timeout: float,
    ) -> None:
        self.peer, self._heading, self._mail, self._timeout = peer, heading, mail, timeout
        self.purpose: bytes | None = None
        self._problem: Exception | None = None
        self._closed = False
        self._window, self._numbered = asyncio.Semaphore(WINDOW), 0
        self._sending: set[asyncio.Task[None]] = set()
        self._early: dict[int, Frame] = {}
        self._parts: list[bytes] = []
        self._messages: collections.deque[bytes] = collections.deque()
        self._expected = self._unread = self._most = 0
        self._stirred = asyncio.Event()
        self._heard = self._spoke = self._progressed = time.monotonic()

    @property
    def over(self) -> bool:
        return self._problem is not None or (self._closed and not self._sending)

    @property
    def draining(self) -> bool:
        return self._closed and not self.over

    def open(self, purpose: bytes) -> None:
        self.purpose = purpose
        self._put(Type.OPEN, purpose)

    def send(self, message: bytes) -> None:
        """Queues a message as frames.

        If the peer has hung up, `receive` reports that after the peer's last messages.
        """
        for start in range(0, len(message) or 1, CHUNK):
            last = start + CHUNK >= len(message)
            self._put(Type.LAST if last else Type.PART, message[start : start + CHUNK])

    async def receive(self, most: int) -> bytes:
        self._most, self._progressed = most, time.monotonic()
        try:
            while not self._messages:
                if self._problem:
                    raise self._problem
                self._stirred.clear()
                await self._stirred.wait()
        finally:
            self._most = 0
        message = self._messages.popleft()
        self._unread -= len(message)
        if len(message) > most:
            raise HopFailed(f"'{self.peer}' sent more than the {most:,} bytes that were expected")
        return message

    def close(self) -> None:
        self._put(Type.END)
        self._closed = True

    def take(self, frame: Frame) -> None:
        if frame.type == Type.REFUSED:
            return self._give_up(REFUSALS.get(frame.body, "refused the call"))
        if self._problem or frame.number < self._expected or frame.number in self._early:
            return
        self._early[frame.number] = frame
        self._unread += len(frame.body)
        held = self._unread + 256 * (len(self._early) + len(self._parts) + len(self._messages))
        if held > max(UNREAD_BYTES, 1.01 * self._most + LARGEST_FRAME):
            return self._give_up("sent too much data")
        while self._expected in self._early and not self._problem:
            self._expected += 1
            self._read(self._early.pop(self._expected - 1))

    def tick(self, up_since: float) -> None:
        """Fails the call if the peer has timed out, or else sends a pulse if one is due.

        Time during which this site was cut off from the hub does not count against the peer.
        """
        now = time.monotonic()
        if now - max(self._heard, up_since) > self._timeout:
            self._give_up(f"has been silent for {self._timeout:g} s")
        elif self._most and now - max(self._progressed, up_since) > ANSWER_TIMEOUTS * self._timeout:
            self._give_up(f"has not answered in {ANSWER_TIMEOUTS * self._timeout:g} s")
        elif now - self._spoke > min(self._timeout / 6, 2) and not self._sending:
            self._put(Type.PULSE)

    def fail(self, problem: Exception) -> None:
        self._problem = self._problem or problem
        self._stirred.set()
        for task in self._sending:
            task.cancel()

    def _give_up(self, why: str) -> None:
        self._early.clear()
        self._parts.clear()
        self.fail(HopFailed(f"'{self.peer}' {why}"))

    def _read(self, frame: Frame) -> None:
        # Pulses are numbered too, so a frame that is lost for good ends in a timeout.
        self._heard = time.monotonic()
        if frame.type == Type.OPEN and self.purpose is None:
            self.purpose = frame.body
        elif frame.type == Type.END:
            self._give_up("hung up")
        elif frame.type in (Type.PART, Type.LAST):
            self._parts.append(frame.body)
            if frame.type == Type.LAST:
                self._messages.append(b"".join(self._parts))
                self._parts.clear()
                self._stirred.set()

    def _put(self, kind: Type, body: bytes = b"") -> None:
        if self._problem or self._closed:
            return
        task = asyncio.ensure_future(
            self._deliver(Frame(kind, *self._heading, self._numbered, body))
        )
        self._numbered, self._spoke = self._numbered + 1, time.monotonic()
        self._sending.add(task)
        task.add_done_callback(self._sending.discard)

    async def _deliver(self, frame: Frame) -> None:
        async with self._window:
            try:
                await self._mail(frame)
            except Exception as error:  # the kit was revoked
                self.fail(error)
