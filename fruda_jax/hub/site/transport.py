"""The parties' transport through a hub.

The connection has a thread to itself, so that a site which computes for long is still heard.
"""

import asyncio
import concurrent.futures
import contextlib
import threading
from collections.abc import Coroutine, Iterator
from typing import Any, TypeVar

from fruda_jax.hub.site.calls import Call
from fruda_jax.hub.site.keyring import Keyring
from fruda_jax.hub.site.router import PARTY, Router
from fruda_jax.hub.wire.kits import Kit

T = TypeVar("T")
PEER_SECONDS = HUB_SECONDS = 30


class HubWire:
    def __init__(self, call: Call, loop: asyncio.AbstractEventLoop) -> None:
        self.peer, self._call, self._loop = call.peer, call, loop

    async def send(self, frame: bytes) -> None:
        self._loop.call_soon_threadsafe(self._call.send, bytes(frame))

    async def receive(self, most: int) -> bytes:
        receiving = asyncio.run_coroutine_threadsafe(self._call.receive(most), self._loop)
        return await asyncio.wrap_future(receiving)

    async def close(self) -> None:
        with contextlib.suppress(RuntimeError):  # the site has left
            self._loop.call_soon_threadsafe(self._call.close)


class HubTransport:
    """A site's transport through a hub. Any thread and any event loop may use it."""

    tolerant = True

    def __init__(
        self, site: str, key: str, router: Router, loop: asyncio.AbstractEventLoop
    ) -> None:
        self.site, self.key, self.connection = site, key, router.connection
        self._router, self._loop = router, loop

    async def dial(self, peer: str, purpose: bytes = PARTY) -> HubWire:
        return HubWire(await self._there(self._router.dial(peer, purpose)), self._loop)

    async def accept(self, purpose: bytes = PARTY) -> HubWire:
        return HubWire(await self._there(self._router.accept(purpose)), self._loop)

    async def ask(self, verb: str, **details: Any) -> dict[str, Any]:
        return await self._there(self.connection.ask(verb, **details))

    def hang_up(self) -> None:
        """Ends every call, and tells the hub that the site has left."""
        self.in_background(self._router.close()).result()

    def in_background(self, work: Coroutine[Any, Any, T]) -> concurrent.futures.Future[T]:
        """Schedules a coroutine in the connection's thread, where it must not compute for long."""
        return asyncio.run_coroutine_threadsafe(work, self._loop)

    async def _there(self, work: Coroutine[Any, Any, T]) -> T:
        return await asyncio.wrap_future(self.in_background(work))


@contextlib.contextmanager
def connected(
    kit: Kit,
    keyring: Keyring,
    role: str = "target",
    peer_timeout: float = PEER_SECONDS,
    hub_timeout: float = HUB_SECONDS,
) -> Iterator[HubTransport]:
    router = Router(kit, keyring, role, peer_timeout)
    with _loop_in_a_thread() as loop:
        transport = HubTransport(kit.site, keyring.public, router, loop)
        try:
            transport.in_background(router.open(hub_timeout)).result()
            yield transport
        finally:
            transport.hang_up()


@contextlib.contextmanager
def _loop_in_a_thread() -> Iterator[asyncio.AbstractEventLoop]:
    started: concurrent.futures.Future[asyncio.AbstractEventLoop] = concurrent.futures.Future()
    done = asyncio.Event()

    async def idle() -> None:
        started.set_result(asyncio.get_running_loop())
        await done.wait()

    thread = threading.Thread(target=lambda: asyncio.run(idle()), name="hub", daemon=True)
    thread.start()
    try:
        yield started.result()
    finally:
        started.result().call_soon_threadsafe(done.set)
        thread.join(5)
