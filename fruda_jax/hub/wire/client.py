"""One bounded try at connecting to a hub, and what a failure means."""

import asyncio
import contextlib
import logging
import ssl
from collections.abc import Callable

from nats import errors
from nats.aio.client import Client

from fruda_jax.hub.wire import names
from fruda_jax.hub.wire.kits import ASK_AGAIN, Kit
from fruda_jax.runtime.errors import UserError

CONNECT_SECONDS = 10
PING_SECONDS = 10  # three unanswered pings end a connection
OUT_OF_DATE = 9, 10  # OpenSSL's codes for a certificate that is not yet, or no longer, valid

# nats-py's way of starting TLS makes asyncio log this warning whenever a connection ends.
logging.getLogger("asyncio").addFilter(lambda record: "eof_received()" not in str(record.msg))


class Unreachable(Exception):
    """The hub does not answer now, and may later."""


async def dial(kit: Kit, on_close: Callable[[], None] = lambda: None) -> Client:
    """Connects to the kit's hub once. Raises Unreachable, or UserError if retrying cannot help.

    The client's automatic reconnection is off: it would retry for minutes, whatever the cause.
    """
    kit.require_current()
    client, failure = Client(), asyncio.get_running_loop().create_future()

    async def failed(error: Exception) -> None:
        if not failure.done():
            failure.set_result(error)

    async def closed() -> None:
        on_close()

    connecting = asyncio.ensure_future(
        client.connect(
            f"tls://{kit.address}",
            tls=kit.tls(),
            tls_hostname=names.HUB_NAME,
            inbox_prefix=names.inbox(kit.id),
            allow_reconnect=False,
            connect_timeout=CONNECT_SECONDS,
            ping_interval=PING_SECONDS,
            error_cb=failed,
            closed_cb=closed,
        )
    )
    try:
        await asyncio.wait([connecting, failure], return_when=asyncio.FIRST_COMPLETED)
    finally:
        connecting.cancel()
        (outcome,) = await asyncio.gather(connecting, return_exceptions=True)
    if client.is_connected:
        return client
    await hang_up(client)
    raise _meaning(kit, failure.result() if failure.done() else outcome)


async def hang_up(client: Client) -> None:
    with contextlib.suppress(OSError, errors.Error, TimeoutError):
        await asyncio.wait_for(client.close(), 2)


def _meaning(kit: Kit, error: BaseException | None) -> Exception:
    text = str(error).lower()
    if isinstance(error, ssl.SSLCertVerificationError) and error.verify_code in OUT_OF_DATE:
        return UserError(
            f"the certificate of the hub at {kit.address} is out of date by this machine's clock. "
            "Set the clock, or have the hub restarted."
        )
    if isinstance(error, ssl.SSLCertVerificationError):
        return UserError(
            f"wrong hub: the hub at {kit.address} did not issue this kit, and so '{kit.site}' is "
            f"not invited there. {ASK_AGAIN}"
        )
    if isinstance(error, errors.SecureConnWantedError):
        return UserError(f"wrong hub: the server at {kit.address} offers no TLS. {ASK_AGAIN}")
    if "authorization violation" in text:
        return UserError(
            f"the hub does not admit this kit of '{kit.site}'. Either the kit is revoked or "
            "replaced, or the hub was restored from a backup that is older than the kit. Ask the "
            "hub's operator for a new kit, or to run `hub recover`."
        )
    if "info message" in text:
        return Unreachable("the server at that address is not a hub")
    return Unreachable(getattr(error, "strerror", None) or str(error) or "no answer")
