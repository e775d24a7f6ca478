"""Encrypts and decrypts a site's mail, and hands each frame to its call."""

import asyncio
import collections
import contextlib
import logging
import secrets
import time
from typing import Any, NamedTuple

from nacl.exceptions import CryptoError
from nacl.public import Box
from nats import errors
from nats.aio.msg import Msg

from fruda_jax.hub.site.calls import Call
from fruda_jax.hub.site.connection import Connection
from fruda_jax.hub.site.keyring import Keyring, fingerprint
from fruda_jax.hub.wire import frames, names
from fruda_jax.hub.wire.frames import Frame, Type
from fruda_jax.hub.wire.kits import Kit
from fruda_jax.network.transport import HopFailed
from fruda_jax.runtime.errors import UserError

PARTY, TASK_SPEC = b"party", b"charter"
CALLS_FROM_ONE_PEER = 4
TICK_SECONDS, LOOK_UP_SECONDS, FLUSH_SECONDS = 0.25, 1, 5

log = logging.getLogger("fruda_jax")


class Peer(NamedTuple):
    name: str
    key: str
    box: Box


class Router:
    """Opens and accepts a site's calls and routes their frames, in the connection's thread."""

    def __init__(self, kit: Kit, keyring: Keyring, role: str, timeout: float) -> None:
        self._keyring, self._timeout, self._run = keyring, timeout, secrets.token_bytes(8)
        greeting = {"name": kit.site, "key": keyring.public, "run": self._run.hex(), "role": role}
        self.connection = Connection(kit, greeting, self._on_mail)
        self._answers = role != "receiver"
        self._incoming: dict[bytes | None, asyncio.Queue[Call]] = {
            purpose: asyncio.Queue() for purpose in (PARTY, TASK_SPEC)
        }
        self._peers: dict[str, Peer] = {}
        self._looked_up: dict[str, float] = collections.defaultdict(lambda: -LOOK_UP_SECONDS)
        self._calls: dict[tuple[str, bytes], Call] = {}
        self._ended: set[tuple[str, bytes]] = set()
        self._warned: set[str] = set()
        self._tasks: set[asyncio.Task[Any]] = set()

    async def open(self, patience: float) -> None:
        await self.connection.open(patience)
        self._spawn(self.connection.keep())
        self._spawn(self._tick())

    async def close(self) -> None:
        self._answers = False
        for call in self._calls.values():
            call.close()
        deadline = time.monotonic() + FLUSH_SECONDS
        while any(call.draining for call in self._calls.values()) and time.monotonic() < deadline:
            await asyncio.sleep(0.01)
        for call in self._calls.values():
            call.fail(HopFailed("this site is leaving"))
        for task in self._tasks:
            task.cancel()
        await self.connection.close()

    async def dial(self, name: str, purpose: bytes) -> Call:
        site = names.site_id(name)
        entry = await self._look_up(site, calling=True)
        if not entry or not entry["present"]:
            raise HopFailed(f"'{name}' is away (not connected to the hub)")
        if not self._trusts(peer := self._peers[site]):
            raise HopFailed(f"the key of '{name}' has changed")
        self._keyring.pin(name, peer.key)
        call = self._new_call(peer, bytes.fromhex(entry["run"]), secrets.token_bytes(8))
        call.open(purpose)
        return call

    async def accept(self, purpose: bytes) -> Call:
        return await self._incoming[purpose].get()

    def _new_call(self, peer: Peer, run: bytes, number: bytes) -> Call:
        heading = run, self._run, number
        call = Call(peer.name, heading, lambda frame: self._mail(peer, frame), self._timeout)
        self._calls[peer.name, number] = call
        return call

    async def _mail(self, peer: Peer, frame: Frame) -> None:
        await self.connection.mail(names.site_id(peer.name), bytes(peer.box.encrypt(frame.pack())))

    async def _look_up(self, site: str, calling: bool = False) -> dict[str, Any] | None:
        for entry in (await self.connection.ask("find", site=site, calling=calling))["sites"]:
            if names.site_id(entry["name"]) == site:
                with contextlib.suppress(ValueError, CryptoError):
                    box = self._keyring.box(entry["key"])
                    self._peers[site] = Peer(entry["name"], entry["key"], box)
                    return dict(entry)
        return None

    def _trusts(self, peer: Peer) -> bool:
        allowed = self._keyring.allows(peer.name, peer.key)
        if not allowed and peer.key not in self._warned:
            self._warned.add(peer.key)
            log.warning(
                "the key of '%s' has changed, and is refused. If its operator confirms the new "
                "fingerprint, run again with --accept_key=%s",
                *(peer.name, fingerprint(peer.key)),
            )
        return allowed

    async def _on_mail(self, message: Msg) -> None:
        site = message.subject.rpartition(".")[2]
        with contextlib.suppress(errors.Error, OSError, UserError):  # it is then redelivered
            frame = self._unseal(site, message.data)
            if frame is None and time.monotonic() > self._looked_up[site] + LOOK_UP_SECONDS:
                await self._look_up(site)
                if (frame := self._unseal(site, message.data)) is None:
                    self._looked_up[site] = time.monotonic()
            if frame is not None:
                self._route(self._peers[site], frame)
            if message.reply.startswith("$JS.ACK."):
                await message.ack()

    def _unseal(self, site: str, sealed: bytes) -> Frame | None:
        try:
            return frames.unpack(self._peers[site].box.decrypt(sealed))
        except (KeyError, ValueError, CryptoError):
            return None

    def _route(self, peer: Peer, frame: Frame) -> None:
        key = peer.name, frame.call
        if key in self._ended:
            return
        if not self._trusts(peer):
            return self._refuse(peer, frame, b"key")
        if frame.to_run != self._run:
            return self._refuse(peer, frame, b"gone")
        if key not in self._calls:
            if not self._answers or frame.type == Type.REFUSED:
                return self._refuse(peer, frame, b"")
            running = [call.peer for call in self._calls.values() if not call.over]
            if running.count(peer.name) >= CALLS_FROM_ONE_PEER:
                return self._refuse(peer, frame, b"busy")
            self._new_call(peer, frame.from_run, frame.call)
        call = self._calls[key]
        unopened = call.purpose is None
        call.take(frame)
        if unopened and call.purpose in self._incoming:
            # A site asks for the task spec before it has read its data, and may yet start afresh.
            if call.purpose == PARTY:
                self._keyring.pin(peer.name, peer.key)
            self._incoming[call.purpose].put_nowait(call)

    def _refuse(self, peer: Peer, frame: Frame, why: bytes) -> None:
        if (peer.name, frame.call) not in self._calls:
            self._ended.add((peer.name, frame.call))
        if frame.type != Type.REFUSED:
            refusal = Frame(Type.REFUSED, frame.from_run, self._run, frame.call, 0, why)
            self._spawn(self._mail_if_possible(peer, refusal))

    async def _mail_if_possible(self, peer: Peer, frame: Frame) -> None:
        with contextlib.suppress(TimeoutError, UserError):
            await asyncio.wait_for(self._mail(peer, frame), self._timeout)

    async def _tick(self) -> None:
        while True:
            await asyncio.sleep(TICK_SECONDS)
            for key, call in list(self._calls.items()):
                if self.connection.failure:
                    call.fail(self.connection.failure)
                elif self.connection.up_since:
                    call.tick(self.connection.up_since)
                if call.over:
                    self._ended.add(key)
                    del self._calls[key]

    def _spawn(self, work: Any) -> None:
        task = asyncio.ensure_future(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
