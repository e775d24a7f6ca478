"""Answers the sites' requests to the roster, and keeps a mailbox for each."""

import contextlib
import json
import logging
from typing import Any

from nats.aio.client import Client
from nats.aio.msg import Msg
from nats.js import api
from nats.js.errors import NotFoundError

from fruda_jax.hub.operator.folder import Register
from fruda_jax.hub.operator.roster import Refusal, Roster, parse_request
from fruda_jax.hub.wire import names
from fruda_jax.hub.wire.frames import LARGEST_FRAME

MAIL_SECONDS = 3600
FRAMES_FROM_ONE_SENDER = 256  # so that no site can fill another's mailbox
FRAMES_IN_FLIGHT, REDELIVERY_SECONDS = 16, 10
CONSUMER = "site"
VERBS = ("beat", "settle", "post", "leave", "find", "near", "page")

log = logging.getLogger("fruda_jax")


class RequestHandler:
    def __init__(self, client: Client, roster: Roster, register: Register) -> None:
        self._client, self._roster, self._register = client, roster, register
        self._streams = client.jsm(timeout=30)
        self._entered: set[str] = set()  # sites seen since this start; others may be redialling

    async def open(self) -> None:
        await self.follow(self._register)
        await self._client.subscribe(names.roster_subject("*"), cb=self._answer)
        await self._client.flush()

    async def follow(self, register: Register) -> None:
        """Adopts a register, and drops the entry and mailbox of each site revoked since it came."""
        self._register = register
        for name, edition in register.revoked.items():
            site = names.site_id(name)
            if site in self._roster.entries and self._roster.entries[site].edition < edition:
                with contextlib.suppress(NotFoundError):
                    await self._streams.delete_stream(names.mailbox(site))
                self._roster.drop(site)
                log.info("'%s' is revoked", name)

    async def _answer(self, message: Msg) -> None:
        kind, _, site = message.subject.partition(".")
        # A reply subject outside the site's inbox would let it publish with the hub's permissions.
        if kind != "roster" or not message.reply.startswith(f"{names.inbox(site)}."):
            return
        try:
            answer = await self._handle(site, parse_request(message.data))
        except Refusal as refusal:
            answer = {"refused": str(refusal)}
        except (ValueError, TypeError, KeyError, OverflowError, RecursionError):
            answer = {"refused": "malformed"}
        except Exception as error:  # as on a full disk; the site asks again
            log.warning("cannot answer a site: %s", error)
            return
        await message.respond(json.dumps(answer).encode())

    async def _handle(self, site: str, request: dict[str, Any]) -> dict[str, Any]:
        if request["verb"] == "find" and request.get("calling"):
            await self._notice_if_gone(request["site"])
        if request["verb"] in VERBS:
            return dict(getattr(self._roster, request["verb"])(site, request))
        if request["verb"] != "enter":
            raise Refusal("malformed")
        answer = self._roster.enter(site, request, self._register.edition)
        await self._deliver_afresh(site)
        self._entered.add(site)
        log.info("%r has connected", request["name"])
        return answer

    async def _notice_if_gone(self, site: str) -> None:
        """Marks a site as away if nothing is subscribed to its mail.

        nats-server knows at once of a killed site, so callers need not wait for a timeout.
        """
        if site in self._entered and site in self._roster.entries:
            consumer = await self._streams.consumer_info(names.mailbox(site), CONSUMER)
            if not consumer.push_bound:
                self._roster.lose(site)

    async def _deliver_afresh(self, site: str) -> None:
        """Creates the site's mailbox if need be, and replaces its JetStream consumer.

        A new consumer at once redelivers whatever a lost connection left unacknowledged.
        """
        stream = names.mailbox(site)
        await self._streams.add_stream(
            name=stream,
            subjects=[names.mail_subject(site, "*")],
            retention=api.RetentionPolicy.WORK_QUEUE,
            max_age=MAIL_SECONDS,
            max_msg_size=LARGEST_FRAME,
            max_msgs_per_subject=FRAMES_FROM_ONE_SENDER,
            discard=api.DiscardPolicy.NEW,
            discard_new_per_subject=True,
        )
        with contextlib.suppress(NotFoundError):
            await self._streams.delete_consumer(stream, CONSUMER)
        await self._streams.add_consumer(
            stream,
            durable_name=CONSUMER,
            deliver_subject=f"{names.inbox(site)}.mail",
            ack_policy=api.AckPolicy.EXPLICIT,
            ack_wait=REDELIVERY_SECONDS,
            max_ack_pending=FRAMES_IN_FLIGHT,
        )
