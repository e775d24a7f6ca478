"""A site's one connection to the hub. It outlives the hub's restarts."""

import asyncio
import contextlib
import json
import logging
import random
import time
from collections.abc import Awaitable, Callable
from typing import Any

from nats import errors
from nats.aio.client import Client
from nats.aio.msg import Msg

from fruda_jax.hub.wire import names
from fruda_jax.hub.wire.client import Unreachable, dial, hang_up
from fruda_jax.hub.wire.kits import Kit
from fruda_jax.hub.wire.names import BEAT_SECONDS
from fruda_jax.runtime.errors import UserError

REPLY_SECONDS, RETRY_SECONDS, REMIND_SECONDS = 20, 0.25, 60
KIT_SECONDS = 86400  # between reminders that the kit will expire
REFUSALS = {
    "key": "the federation knows '{site}' by another key, and a changed key is refused. Use the "
    "--workdir that the site first joined with; for new data, add --update. If that workdir is "
    "lost, ask the hub's operator for `hub revoke` and a new kit.",
    "source": "this federation has its source already: '{site}' must join with --source if it is "
    "that source, and without --source if it is not. `status` shows which site is the source.",
    "protocol": "the hub speaks another protocol. Install the version of fruda_jax that it runs.",
    "unknown": "the hub has dropped '{site}' from its roster. Run the same command again.",
}

log = logging.getLogger("fruda_jax")


class Connection:
    """A connection to the hub, for requests to the roster and for mail.

    With no `greeting` it only reads the roster, and the site does not count as present.
    """

    def __init__(
        self,
        kit: Kit,
        greeting: dict[str, Any] | None = None,
        on_mail: Callable[[Msg], Awaitable[None]] | None = None,
    ) -> None:
        self._kit, self._greeting, self._on_mail = kit, greeting, on_mail
        self._client: Client | None = None
        self._lost: asyncio.Future[None]
        self.up_since: float | None = None
        self.news = ""  # a token that changes when the roster's possible collaborators do
        self.failure: UserError | None = None

    async def open(self, patience: float) -> None:
        deadline, warned = time.monotonic() + patience, False
        while problem := await self._try():
            if time.monotonic() > deadline:
                raise UserError(
                    f"cannot reach the hub at {self._kit.address}: {problem}. Check that `hub "
                    "serve` runs there, and that this machine may connect to that port."
                )
            if not warned and self._greeting:
                log.info("waiting up to %g s for the hub at %s", patience, self._kit.address)
            warned = True
            await asyncio.sleep(RETRY_SECONDS)

    async def keep(self) -> None:
        """Sends heartbeats, and reconnects for as long as the hub may come back."""
        looked = time.monotonic()
        try:
            while True:
                await asyncio.wait([self._lost], timeout=BEAT_SECONDS)
                if time.monotonic() > looked + KIT_SECONDS:
                    looked = time.monotonic()
                    self._kit.renewed().warn_of_expiry()
                try:
                    self.news = (await self._ask_once("beat"))["news"]
                except Unreachable:
                    await self._dial_again()
        except UserError as error:
            self.failure = error

    async def ask(self, verb: str, **details: Any) -> dict[str, Any]:
        """Sends a request to the roster, retrying until it is answered. Requests are idempotent."""
        while True:
            await self._until_up()
            try:
                return await self._ask_once(verb, **details)
            except Unreachable:
                await asyncio.sleep(RETRY_SECONDS)

    async def mail(self, receiver_id: str, sealed: bytes) -> None:
        """Sends an encrypted frame to a site's mailbox, and returns once the hub has stored it."""
        subject = names.mail_subject(receiver_id, self._kit.id)
        while True:
            await self._until_up()
            with contextlib.suppress(Unreachable):
                if "error" not in await self._request(subject, sealed):  # as when the box is full
                    return
            await asyncio.sleep(RETRY_SECONDS)

    async def close(self) -> None:
        if self._client and self._greeting and self.up_since:
            with contextlib.suppress(Unreachable, UserError, TimeoutError):
                await asyncio.wait_for(self._ask_once("leave", run=self._greeting["run"]), 2)
        await self._drop()

    async def _until_up(self) -> None:
        while self.up_since is None and not self.failure:
            await asyncio.sleep(0.05)
        if self.failure:
            raise self.failure

    async def _dial_again(self) -> None:
        await self._drop()
        began, reminded = time.monotonic(), -REMIND_SECONDS * 1.0
        while problem := await self._try():
            if (waited := time.monotonic() - began) > reminded + REMIND_SECONDS:
                log.warning(
                    "the hub cannot be reached (%s). Work continues when it is back.", problem
                )
                reminded = waited
            await asyncio.sleep(random.uniform(0.5, 1) * min(RETRY_SECONDS + waited / 4, 5))
        log.info("the hub is back")

    async def _try(self) -> str:
        lost = self._lost = asyncio.get_running_loop().create_future()
        self._kit = self._kit.renewed()
        try:
            self._client = await dial(
                self._kit, lambda: None if lost.done() else lost.set_result(None)
            )
            if self._greeting:
                await self._client.subscribe(f"{names.inbox(self._kit.id)}.mail", cb=self._on_mail)
                self.news = (await self._ask_once("enter", **self._greeting))["news"]
        except (Unreachable, errors.Error) as problem:
            await self._drop()
            return str(problem)
        self.up_since = time.monotonic()
        return ""

    async def _drop(self) -> None:
        client, self._client, self.up_since = self._client, None, None
        if client:
            await hang_up(client)

    async def _ask_once(self, verb: str, **details: Any) -> dict[str, Any]:
        request = json.dumps({"protocol": names.PROTOCOL, "verb": verb, **details}).encode()
        answer = await self._request(names.roster_subject(self._kit.id), request)
        if "refused" in answer:
            why = REFUSALS.get(answer["refused"], "the hub refused a request as malformed.")
            raise UserError(why.format(site=self._kit.site))
        return answer

    async def _request(self, subject: str, payload: bytes) -> dict[str, Any]:
        if self._client is None:
            raise Unreachable("the connection was lost")
        asking = asyncio.ensure_future(self._client.request(subject, payload, REPLY_SECONDS))
        try:
            awaited: list[asyncio.Future[Any]] = [asking, self._lost]
            await asyncio.wait(awaited, return_when=asyncio.FIRST_COMPLETED)
            if not asking.done():
                raise Unreachable("the connection was lost")
            return dict(json.loads(asking.result().data))
        except (errors.Error, OSError, ValueError, TypeError) as error:
            raise Unreachable("it does not answer") from error
        finally:
            asking.cancel()
