"""The hub's list of sites. It answers with a few entries, so an arrival never reads them all."""

import dataclasses
import json
import secrets
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from fruda_jax.hub.wire import names
from fruda_jax.runs.files import read_json, write_json

FORMAT = 1
AWAY_SECONDS = 10.0  # the silence after which a site is away; three heartbeats may be lost
# Caps on the entries in one answer, to keep it far below NATS's 1 MiB limit for any roster's size.
NEAREST, MOST_NAMED, PAGE = 12, 100, 500
LARGEST_POSTS = 2**16
ROLES = ("source", "target", "receiver")


class Refusal(Exception):
    """A request that the roster will not take. Its text is a word that the sites know."""


@dataclass
class RosterEntry:
    name: str
    key: str
    role: str
    edition: int  # the edition of the hub's register when the site first came
    settled: bool = False  # its data has been read, and from then on its key may not change
    run: str = ""  # names the site's present process; empty once it has left
    federation: str = ""  # the digest of the source's task spec
    card: str = ""  # the site's posts, encrypted so that members can read them and the hub cannot
    order: int = 0  # the order of arrival, from 1
    helps: bool = False
    position: list[float] = field(default_factory=list)  # a projection that tells only distances


class Roster:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        stored = {path.stem: read_json(path) for path in folder.glob("[!.]*.json")}
        self.entries = {site: RosterEntry(**content["entry"]) for site, content in stored.items()}
        # After a restart every site gets the time that it needs to dial again.
        self._heard = dict.fromkeys(self.entries, time.monotonic())
        self._news = secrets.token_hex(4)  # changes whenever a new collaborator may be available

    def enter(self, site: str, request: dict[str, Any], edition: int) -> dict[str, Any]:
        name, key, run, role = (_text(request, key) for key in ("name", "key", "run", "role"))
        sizes = len(bytes.fromhex(key)), len(bytes.fromhex(run))
        if names.site_id(name) != site or role not in ROLES or sizes != (32, 8):
            raise Refusal("malformed")
        entry = self.entries.get(site) or RosterEntry(name, key, role, edition)
        if entry.key != key and entry.settled:
            raise Refusal("key")
        usurps = role == "source" and self._source() not in (None, site)
        if usurps or (entry.settled and entry.role == "source" != role):
            raise Refusal("source")
        self._store(site, dataclasses.replace(entry, key=key, run=run, role=role))
        return self.beat(site, request)

    def settle(self, site: str, request: dict[str, Any]) -> dict[str, Any]:
        if self._own(site).role == "source" and self._source() not in (None, site):
            raise Refusal("source")
        entry = dataclasses.replace(self._own(site), settled=True)
        # A source's digest is recorded only by `post`, once it can hand on its model. Sites of
        # version 0.4 send no digest here.
        federation = _text(request, "federation") if "federation" in request else entry.federation
        if entry.role != "source" and federation != entry.federation:
            entry = dataclasses.replace(entry, federation=federation, helps=False)
        self._store(site, entry)
        return {}

    def beat(self, site: str, request: dict[str, Any]) -> dict[str, Any]:
        if self._own(site).helps and not self.present(site):
            self._news = secrets.token_hex(4)
        self._heard[site] = time.monotonic()
        return {"news": self._news}

    def post(self, site: str, request: dict[str, Any]) -> dict[str, Any]:
        entry, position = self._own(site), np.array(request["position"], np.float32)
        if position.shape != (names.POSITION_SIZE,) or not (np.abs(position) < 1e15).all():
            raise Refusal("malformed")
        changes: dict[str, Any] = {
            "federation": _text(request, "federation"),
            "card": _text(request, "card", LARGEST_POSTS),
            "helps": request["helps"] is True,
            "position": position.tolist(),
            "order": entry.order or 1 + max(other.order for other in self.entries.values()),
        }
        self._store(site, dataclasses.replace(entry, **changes))
        return {}

    def leave(self, site: str, request: dict[str, Any]) -> dict[str, Any]:
        if self._own(site).run == request["run"]:
            self._store(site, dataclasses.replace(self._own(site), run=""))
        return {}

    def find(self, site: str, request: dict[str, Any]) -> dict[str, Any]:
        """Looks up one site by its id, or the source if the request names no site."""
        wanted = request.get("site") or self._source()
        return {"sites": [self._shown(wanted)] if wanted in self.entries else []}

    def near(self, site: str, request: dict[str, Any]) -> dict[str, Any]:
        """Lists a few of the sites that are present and offer to collaborate.

        They are the first and the latest to arrive, those that the request names, and those nearest
        to its position.
        """
        failed = set(request["without"])  # run ids, so that a restarted site is tried again
        candidates = [
            other
            for other, entry in self.entries.items()
            if entry.helps and entry.federation == request["federation"]
            if other != site and entry.run not in failed and self.present(other)
        ]
        candidates.sort(key=lambda other: self.entries[other].order)
        nearest = range(min(len(candidates), NEAREST))
        if request["position"] is not None and len(candidates) > NEAREST:
            positions = np.array([self.entries[other].position for other in candidates])
            gaps = np.linalg.norm(positions - np.array(request["position"], float), axis=1)
            nearest = np.argsort(gaps, kind="stable")[:NEAREST].tolist()
        wanted = set(request["named"][:MOST_NAMED])
        named = [index for index, other in enumerate(candidates) if other in wanted]
        chosen = sorted({0, len(candidates) - 1, *nearest, *named}) if candidates else []
        return {"sites": [self._shown(candidates[index], request["cards"]) for index in chosen]}

    def page(self, site: str, request: dict[str, Any]) -> dict[str, Any]:
        following = sorted(other for other in self.entries if other > _text(request, "after"))
        return {"sites": [self._shown(other) for other in following[:PAGE]]}

    def drop(self, site: str) -> None:
        (self._folder / f"{site}.json").unlink(missing_ok=True)
        self.entries.pop(site, None)

    def lose(self, site: str) -> None:
        """Marks a site as away until its next heartbeat."""
        self._heard.pop(site, None)

    def present(self, site: str) -> bool:
        silence = time.monotonic() - self._heard.get(site, -np.inf)
        return bool(self.entries[site].run) and silence < AWAY_SECONDS

    def _source(self) -> str | None:
        """The id of the source, if there is one.

        A claimant that fails before it has a model leaves the place free.
        """
        claims = [site for site, entry in self.entries.items() if entry.role == "source"]
        settled = [site for site in claims if self.entries[site].settled]
        return next(iter(settled or filter(self.present, claims)), None)

    def _own(self, site: str) -> RosterEntry:
        if site not in self.entries:
            raise Refusal("unknown")
        return self.entries[site]

    def _shown(self, site: str, card: bool = False) -> dict[str, Any]:
        entry = self.entries[site]
        shown = "name", "key", "role", "run", "federation", "order", "helps", *["card"] * card
        return {key: getattr(entry, key) for key in shown} | {"present": self.present(site)}

    def _store(self, site: str, entry: RosterEntry) -> None:
        if entry != self.entries.get(site):
            content = {"format": FORMAT, "entry": dataclasses.asdict(entry)}
            write_json(self._folder / f"{site}.json", content)
            self.entries[site] = entry
            if entry.helps:
                self._news = secrets.token_hex(4)


def parse_request(payload: bytes) -> dict[str, Any]:
    request = json.loads(payload)
    if request["protocol"] != names.PROTOCOL:
        raise Refusal("protocol")
    return dict(request)


def _text(request: dict[str, Any], key: str, longest: int = names.LONGEST_NAME) -> str:
    value = request[key]
    if not isinstance(value, str) or len(value) > longest:
        raise Refusal("malformed")
    return value
