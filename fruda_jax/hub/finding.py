"""How a site finds the others: the source's charter, and the helpers that are near it."""

import asyncio
import contextlib
import hashlib
import json
import logging
import threading
import time
from collections.abc import Sequence
from typing import Any

from fruda_jax.config.schema import Settings
from fruda_jax.hub import cards, charter, names
from fruda_jax.hub.charter import Charter
from fruda_jax.hub.sealing import fingerprint
from fruda_jax.hub.sent_log import SentLog
from fruda_jax.hub.switchboard import CHARTER
from fruda_jax.hub.transport import HubTransport
from fruda_jax.network.transport import HopFailed
from fruda_jax.protocol.board import Board
from fruda_jax.runs.records import Post, best

LOOK_SECONDS, REMIND_SECONDS = 0.5, 60

log = logging.getLogger("fruda_jax")


class Stopped(Exception):
    """The site was told to stop while it waited."""


class Finder:
    def __init__(self, transport: HubTransport, sent: SentLog, stop: threading.Event) -> None:
        self._transport, self._sent, self._stop = transport, sent, stop
        self._runs: dict[str, str] = {}
        self._failed: set[str] = set()
        self._said, self._said_at = "", 0.0

    def charter(self) -> Charter:
        """Waits until the source, or any site that has its charter, is there."""
        tried = ""
        while True:
            found = self._ask("find")
            if not found:
                self.wait("no source has joined yet. Waiting for one.")
                continue
            source, digest = found[0]["name"], found[0]["federation"]
            if tried != (tried := digest):  # the source has drawn up a new one
                self.forgive()
            for giver in self.givers(digest) if digest else []:
                try:
                    return asyncio.run(self._fetch_charter(giver, digest))
                except HopFailed as failure:
                    self.pass_over(giver, failure)
            if digest:
                self.wait_for_giver(source)
            else:
                self.wait(f"the source '{source}' is training. Waiting for its model.")

    def is_outdated(self, charter: Charter) -> bool:
        """Whether the source has drawn up another since."""
        found = self._ask("find")
        return bool(found) and found[0]["federation"] not in ("", charter.digest)

    def has_giver(self) -> bool:
        """Whether `charter` would not have to wait."""
        found = self._ask("find")
        return bool(found and found[0]["federation"] and self.givers(found[0]["federation"]))

    def givers(self, digest: str) -> list[str]:
        """Present helpers, the source first. Nothing in the question comes from the site's data."""
        return [entry["name"] for entry in self._near(digest, None, with_cards=False)]

    def board(
        self, charter: Charter, settings: Settings, own: Sequence[Post]
    ) -> tuple[Board, list[str]]:
        """A board of the labelled sites, the nearest helpers and this site; and whom to call."""
        board, present = Board(charter.source, settings.bars_untrusted), []
        labelled = settings.labelled_names
        board.add(charter.post)
        position = None if own[0].quiet else self._position(charter, own)
        if position:
            self._sent.note("the hub", "position", len(json.dumps(position)))
        for entry in self._near(charter.digest, position, with_cards=True, named=labelled):
            try:
                if entry["name"] != charter.source:
                    posts = cards.unseal(charter.secret, entry["card"])
                    board = _with_card(board, entry["name"], posts, entry["name"] in labelled)
                present.append(entry["name"])
            except ValueError as error:
                self.pass_over(entry["name"], f"its card is bad: {error}")
        for post in own:
            board.add(post)
        return board, [name for name in board.candidates() if name in present]

    def post(self, charter: Charter, own: Sequence[Post], helps: bool) -> None:
        shown = [own[0], best(own)] if own[1:] else own
        card, position = cards.seal(charter.secret, shown), self._position(charter, own)
        self._sent.note("all sites", "card", len(card))
        self._sent.note("the hub", "position", len(json.dumps(position)))
        self._ask("post", federation=charter.digest, card=card, position=position, helps=helps)

    def settle(self, charter: Charter) -> None:
        self._ask("settle", federation=charter.digest)

    def pass_over(self, name: str, failure: object = None) -> None:
        """Until that site is restarted, or `forgive` is called."""
        if failure:
            log.warning("passing over '%s': %s", name, failure)
        self._failed.add(self._runs.get(name, ""))

    def forgive(self) -> None:
        self._failed.clear()

    def wait_for_giver(self, source: str) -> None:
        self.wait(
            f"neither the source '{source}' nor a site that has its model can be reached. Waiting "
            "for one of them to run `join` again, without --leave. If this site has lost an "
            "earlier workdir, those that knew it refuse its new key until they add "
            f"--accept_key={fingerprint(self._transport.key)}."
        )

    def wait(self, why: str) -> None:
        if why != self._said or time.monotonic() > self._said_at + REMIND_SECONDS:
            if why == self._said:
                self.forgive()
            log.info("%s", why)
            self._said, self._said_at = why, time.monotonic()
        if self._stop.wait(LOOK_SECONDS):
            raise Stopped

    async def _fetch_charter(self, giver: str, digest: str) -> Charter:
        self._sent.note(f"site '{giver}'", "charter request", len(CHARTER))
        async with contextlib.AsyncExitStack() as call:
            wire = await self._transport.dial(giver, CHARTER)
            call.push_async_callback(wire.close)
            content = await wire.receive(charter.LARGEST_BYTES)
        if hashlib.sha256(content).hexdigest() != digest:
            raise HopFailed("its charter is not the source's")
        return Charter.read(content)

    def _position(self, charter: Charter, own: Sequence[Post]) -> list[float]:
        return cards.position(charter.secret, own[0].summary, charter.post.summary)

    def _near(
        self, digest: str, position: Any, with_cards: bool, named: Sequence[str] = ()
    ) -> list[dict[str, Any]]:
        whom = {"without": sorted(self._failed), "named": [*map(names.site_id, named)]}
        entries = self._ask("near", federation=digest, position=position, cards=with_cards, **whom)
        self._runs |= {entry["name"]: entry["run"] for entry in entries}
        return entries

    def _ask(self, verb: str, **details: Any) -> list[dict[str, Any]]:
        return list(asyncio.run(self._transport.ask(verb, **details)).get("sites", []))


def _with_card(board: Board, name: str, posts: list[Post], labelled: bool) -> Board:
    if len(posts) != 2 or any(post.domain != name for post in posts) or posts[0].attempt:
        raise ValueError("it does not hold that site's two posts")
    if bool(posts[1].class_mix) != labelled or posts[0].class_mix:
        raise ValueError("it disagrees with the source on whether that site has labels")
    board = board.copy()
    for post in posts:
        board.add(post)
    return board
