"""How a site finds the source's task spec, and the possible collaborators that are near it."""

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
from fruda_jax.hub.site import roster_entry, task_spec
from fruda_jax.hub.site.keyring import fingerprint
from fruda_jax.hub.site.router import TASK_SPEC
from fruda_jax.hub.site.sent_log import SentLog
from fruda_jax.hub.site.task_spec import TaskSpec
from fruda_jax.hub.site.transport import HubTransport
from fruda_jax.hub.wire import names
from fruda_jax.network.transport import HopFailed
from fruda_jax.protocol.peers import Peers
from fruda_jax.protocol.selection.rules import bars_untrusted
from fruda_jax.runs.records import Post, best

LOOK_SECONDS, REMIND_SECONDS = 0.5, 60

log = logging.getLogger("fruda_jax")


class Stopped(Exception):
    """The site was told to stop while it waited."""


class Discovery:
    def __init__(self, transport: HubTransport, sent: SentLog, stop: threading.Event) -> None:
        self._transport, self._sent, self._stop = transport, sent, stop
        self._runs: dict[str, str] = {}
        self._failed: set[str] = set()
        self._said, self._said_at = "", 0.0

    def spec(self) -> TaskSpec:
        """Fetches the task spec, waiting until the source or any site that has it is present."""
        tried = ""
        while True:
            found = self._ask("find")
            if not found:
                self.wait("no source has joined yet. Waiting for one.")
                continue
            source, digest = found[0]["name"], found[0]["federation"]
            if tried != (tried := digest):  # the source has drawn up a new one
                self.forgive()
            for collaborator in self.collaborators(digest) if digest else []:
                try:
                    return asyncio.run(self._fetch_spec(collaborator, digest))
                except HopFailed as failure:
                    self.pass_over(collaborator, failure)
            if digest:
                self.wait_for_collaborator(source)
            else:
                self.wait(f"the source '{source}' is training. Waiting for its model.")

    def is_outdated(self, spec: TaskSpec) -> bool:
        """Whether the source has published a newer task spec than `spec`."""
        found = self._ask("find")
        return bool(found) and found[0]["federation"] not in ("", spec.digest)

    def has_collaborator(self) -> bool:
        """Whether a site with the task spec is present, so that `spec` need not wait."""
        found = self._ask("find")
        return bool(found and found[0]["federation"] and self.collaborators(found[0]["federation"]))

    def collaborators(self, digest: str) -> list[str]:
        """The names of some present sites that offer to collaborate, the source first.

        Nothing in the request to the hub comes from this site's data.
        """
        return [entry["name"] for entry in self._near(digest, None, with_posts=False)]

    def peers(
        self, spec: TaskSpec, settings: Settings, own: Sequence[Post]
    ) -> tuple[Peers, list[str]]:
        """The known posts, and the names of the candidate collaborators that are present.

        The posts are those of the labelled sites, the nearest sites that offer to collaborate, and
        this site.
        """
        peers, present = Peers(spec.source, bars_untrusted(settings)), []
        labelled = settings.labelled_names
        peers.add(spec.post)
        position = None if own[0].quiet else self._position(spec, own)
        if position:
            self._sent.note("the hub", "position", len(json.dumps(position)))
        for entry in self._near(spec.digest, position, with_posts=True, named=labelled):
            try:
                if entry["name"] != spec.source:
                    posts = roster_entry.unseal(spec.secret, entry["card"])
                    peers = _with_posts(peers, entry["name"], posts, entry["name"] in labelled)
                present.append(entry["name"])
            except ValueError as error:
                self.pass_over(entry["name"], f"its roster entry is bad: {error}")
        for post in own:
            peers.add(post)
        return peers, [name for name in peers.candidates() if name in present]

    def post(self, spec: TaskSpec, own: Sequence[Post], helps: bool) -> None:
        shown = [own[0], best(own)] if own[1:] else own
        sealed, position = roster_entry.seal(spec.secret, shown), self._position(spec, own)
        self._sent.note("all sites", "roster entry", len(sealed))
        self._sent.note("the hub", "position", len(json.dumps(position)))
        self._ask("post", federation=spec.digest, card=sealed, position=position, helps=helps)

    def confirm(self, spec: TaskSpec) -> None:
        self._ask("settle", federation=spec.digest)

    def pass_over(self, name: str, failure: object = None) -> None:
        """Skips a site as a collaborator until it is restarted, or `forgive` is called."""
        if failure:
            log.warning("skipping '%s': %s", name, failure)
        self._failed.add(self._runs.get(name, ""))

    def forgive(self) -> None:
        self._failed.clear()

    def wait_for_collaborator(self, source: str) -> None:
        self.wait(
            f"neither the source '{source}' nor a site that has its model can be reached. Waiting "
            "for one of them to run `join` again, without --leave. If this site has lost an "
            "earlier workdir, the sites that knew it will refuse its new key until they add "
            f"--accept_key={fingerprint(self._transport.key)}"
        )

    def wait(self, why: str) -> None:
        if why != self._said or time.monotonic() > self._said_at + REMIND_SECONDS:
            if why == self._said:
                self.forgive()
            log.info("%s", why)
            self._said, self._said_at = why, time.monotonic()
        if self._stop.wait(LOOK_SECONDS):
            raise Stopped

    async def _fetch_spec(self, collaborator: str, digest: str) -> TaskSpec:
        self._sent.note(f"site '{collaborator}'", "task request", len(TASK_SPEC))
        async with contextlib.AsyncExitStack() as call:
            wire = await self._transport.dial(collaborator, TASK_SPEC)
            call.push_async_callback(wire.close)
            content = await wire.receive(task_spec.LARGEST_BYTES)
        if hashlib.sha256(content).hexdigest() != digest:
            raise HopFailed("its task is not the source's")
        return TaskSpec.read(content)

    def _position(self, spec: TaskSpec, own: Sequence[Post]) -> list[float]:
        return roster_entry.position(spec.secret, own[0].summary, spec.post.summary)

    def _near(
        self, digest: str, position: Any, with_posts: bool, named: Sequence[str] = ()
    ) -> list[dict[str, Any]]:
        whom = {"without": sorted(self._failed), "named": [*map(names.site_id, named)]}
        entries = self._ask("near", federation=digest, position=position, cards=with_posts, **whom)
        self._runs |= {entry["name"]: entry["run"] for entry in entries}
        return entries

    def _ask(self, verb: str, **details: Any) -> list[dict[str, Any]]:
        return list(asyncio.run(self._transport.ask(verb, **details)).get("sites", []))


def _with_posts(peers: Peers, name: str, posts: list[Post], labelled: bool) -> Peers:
    if len(posts) != 2 or any(post.domain != name for post in posts) or posts[0].attempt:
        raise ValueError("it does not hold that site's two posts")
    if bool(posts[1].class_prior) != labelled or posts[0].class_prior:
        raise ValueError("it disagrees with the source on whether that site has labels")
    peers = peers.copy()
    for post in posts:
        peers.add(post)
    return peers
