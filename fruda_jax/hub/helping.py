"""Answers other sites' calls in the background, each in a thread of its own."""

import asyncio
import contextlib
import logging
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

from fruda_jax.errors import UserError
from fruda_jax.hub.charter import Charter
from fruda_jax.hub.sent_log import SentLog
from fruda_jax.hub.switchboard import CHARTER
from fruda_jax.hub.transport import HubTransport
from fruda_jax.network.ledger import Entry
from fruda_jax.network.link import Channel, Link
from fruda_jax.network.transport import HopFailed
from fruda_jax.protocol import collaborator
from fruda_jax.protocol.site import Site

CALLS_AT_ONCE = 8  # later callers wait, and hear meanwhile that this site is alive

log = logging.getLogger("fruda_jax")


@contextlib.contextmanager
def helping(site: Site, charter: Charter, transport: HubTransport, sent: SentLog) -> Iterator[None]:
    link, workers = Link(transport, site.quiet, sent.message), ThreadPoolExecutor(CALLS_AT_ONCE)

    async def take_calls() -> None:
        while True:
            workers.submit(answer, await link.accept())

    async def hand_on_charter() -> None:
        while True:
            wire = await transport.accept(CHARTER)
            await wire.send(charter.content)
            await wire.close()
            workers.submit(
                sent.message, Entry("charter", site.name, wire.peer, len(charter.content))
            )

    def answer(channel: Channel) -> None:
        try:
            asyncio.run(collaborator.answer(site, channel))
        except (HopFailed, UserError) as failure:
            log.warning("a call from '%s' failed: %s", channel.peer, failure)
        except Exception:  # whatever one caller has brought about, the others are still served
            log.exception("a call from '%s' failed", channel.peer)
        sent.flush()

    listeners = [transport.in_background(take_calls()), transport.in_background(hand_on_charter())]
    try:
        yield
    finally:
        for listener in listeners:
            listener.cancel()
        transport.hang_up()
        workers.shutdown(cancel_futures=True)
