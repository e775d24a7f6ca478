"""Answers other sites' calls in the background, each in a thread of its own."""

import asyncio
import contextlib
import logging
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

from fruda_jax.hub.site.router import TASK_SPEC
from fruda_jax.hub.site.sent_log import SentLog
from fruda_jax.hub.site.task_spec import TaskSpec
from fruda_jax.hub.site.transport import HubTransport
from fruda_jax.network.ledger import Entry
from fruda_jax.network.link import Channel, Link
from fruda_jax.network.transport import HopFailed
from fruda_jax.protocol import collaborator
from fruda_jax.protocol.site import Site
from fruda_jax.runtime.errors import UserError

CALLS_AT_ONCE = 8  # later callers wait, and hear meanwhile that this site is alive

log = logging.getLogger("fruda_jax")


@contextlib.contextmanager
def responding(
    site: Site, spec: TaskSpec, transport: HubTransport, sent: SentLog
) -> Iterator[None]:
    link, workers = Link(transport, site.quiet, sent.message), ThreadPoolExecutor(CALLS_AT_ONCE)

    async def take_calls() -> None:
        while True:
            workers.submit(answer, await link.accept())

    async def hand_on_spec() -> None:
        while True:
            wire = await transport.accept(TASK_SPEC)
            await wire.send(spec.content)
            await wire.close()
            workers.submit(sent.message, Entry("task", site.name, wire.peer, len(spec.content)))

    def answer(channel: Channel) -> None:
        try:
            asyncio.run(collaborator.answer(site, channel))
        except (HopFailed, UserError) as failure:
            log.warning("a call from '%s' failed: %s", channel.peer, failure)
        except Exception:  # one caller's failure must not stop the others from being served
            log.exception("a call from '%s' failed", channel.peer)
        sent.flush()

    listeners = [transport.in_background(take_calls()), transport.in_background(hand_on_spec())]
    try:
        yield
    finally:
        for listener in listeners:
            listener.cancel()
        transport.hang_up()
        workers.shutdown(cancel_futures=True)
