"""One attempt of one target: its calls to peers, what they have fetched, and their traffic."""

import collections
import contextlib
from collections.abc import AsyncIterator, Sequence
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from fruda_jax.algorithms.alignment.profile import Profile, blank_profile, is_sound
from fruda_jax.algorithms.fruda.distances import Evidence
from fruda_jax.algorithms.training.cross_validation import HIDDEN_UNITS, hidden_shapes
from fruda_jax.algorithms.training.regressors import FOLDS
from fruda_jax.models.network import Model, Network
from fruda_jax.network.ledger import Entry
from fruda_jax.network.link import Channel, Link
from fruda_jax.network.transport import HopFailed
from fruda_jax.privacy.packet import Packet
from fruda_jax.protocol.peers import Peers
from fruda_jax.protocol.site import Site
from fruda_jax.runs.diagnostics import CandidateScore, PoolShare
from fruda_jax.runs.records import Post

# The request that opens every call. `attempt` is the number of the caller's attempt, and `model`
# that of the callee's attempt whose model it refers to.
REQUEST = {"purpose": "", "attempt": 0, "model": 0}


class Offer(NamedTuple):
    """What a hop from one candidate promises."""

    candidate: str
    expected: float  # accuracy, as a share
    predicted_prior: np.ndarray
    # A Proposal of closed_form.py or regression.py, where their moves are used.
    proposal: Any = None
    evidence: Any = None  # what the candidate's distance is computed from


class Attempt:
    def __init__(self, site: Site, link: Link, peers: Peers, held: Sequence[Packet] = ()) -> None:
        """Begins the site's next attempt. It does not call a site whose packet is in `held`."""
        self.site, self.link, self.peers, self._sites = site, link, peers, peers
        # Labelled sites' packets of another task than the site's, which only a pool can use.
        self.foreign: list[Packet] = []
        self.barred: dict[str, PoolShare] = {}  # the labelled sites that must not be counted
        self.shares: list[PoolShare] = []
        self.task = site.task  # the task of the other sites' models
        self.number = peers.next_attempt(site.name)
        self._models: dict[str, Model] = {packet.site: packet.model for packet in held}
        self._profiles = {packet.site: packet.profile for packet in held if packet.profile}
        self.offers: dict[str, Offer] = {}
        self.evidence: dict[str, Evidence] = {}  # kept, as it took messages to gather
        self.scores: list[CandidateScore] = []
        # Whether it is compared with another attempt, so that even a single offer is scored.
        self.is_compared = False
        self.is_alone = False  # no peer answers, so it has the source's model and no more
        self._weighed: dict[str, int] = {}  # the last shortlist, with the attempts in use then
        self._bytes: collections.Counter[tuple[str, str, str]] = collections.Counter()

    @contextlib.asynccontextmanager
    async def call(self, peer: str, purpose: str) -> AsyncIterator[Channel]:
        """Opens a call to the peer. `collaborator.ANSWERS` has the peer's half of each purpose."""
        model = self.peers.current(peer).attempt if self.number else 0
        request = {"purpose": purpose, "attempt": self.number, "model": model}
        async with self.link.call(peer, self.count) as channel:
            await channel.send("request", request)
            yield channel

    async def fetch(self, owner: str) -> Model:
        """A candidate's model, fetched once. The source's model has come with attempt 0."""
        if owner == self.site.source and self.number:
            self._models.setdefault(owner, self.site.model(0))
        if owner not in self._models:
            shapes = shapes_of(
                replace(self.site.network, classes=len(self.task.classes)), self.task.shape
            )
            async with self.call(owner, "model") as channel:
                self._models[owner] = Model(**await channel.receive("model", *shapes))
        return self._models[owner]

    async def profile(self, owner: str) -> Profile:
        """The profile of a candidate's own features under its model, fetched once."""
        if owner == self.site.source and self.number and owner not in self._profiles:
            self._profiles |= {owner: given} if (given := self.site.shared_profile(0)) else {}
        if owner not in self._profiles:
            like = blank_profile(*(await self.fetch(owner)).classifier["kernel"].shape)
            async with self.call(owner, "profile") as channel:
                profile = Profile.from_stored(await channel.receive("profile", like.stored()))
            if not is_sound(profile):
                raise HopFailed(f"'{owner}' sent a bad profile: no samples could have given it.")
            self._profiles[owner] = profile
        return self._profiles[owner]

    @property
    def pool(self) -> str:
        """The candidate that stands for all labelled sites. It is empty if there is none."""
        return self.peers.pool

    def stand_in(self, post: Post, model: Model, profile: Profile) -> None:
        """Makes a pool a candidate, under the name in its post."""
        self.peers = self._sites.with_pool(post)
        self._models[post.domain], self._profiles[post.domain] = model, profile

    def keep_only(self, candidates: Sequence[str]) -> None:
        """Forgets what was fetched from sites that are no longer among the `candidates`.

        It does the same for a candidate whose model a revisit has since replaced.
        """
        self.peers, self.shares = self._sites, []
        current = {name: self.peers.current(name).attempt for name in candidates}
        for name in [name for name, held in self._weighed.items() if current.get(name) != held]:
            for holding in self._models, self._profiles, self.evidence:
                holding.pop(name, None)
        self._weighed = current

    def traffic(self) -> list[Entry]:
        return [Entry(*route, size) for route, size in sorted(self._bytes.items())]

    def recount(self, traffic: Sequence[Sequence[Any]]) -> None:
        """Resets the traffic count, so that a resumed hop goes on from the count that it saved."""
        self._bytes.clear()
        for entry in traffic:
            self.count(Entry(*entry))

    def count(self, entry: Entry) -> None:
        self._bytes[entry.kind, entry.sender, entry.receiver] += entry.bytes


@cache
def shapes_of(network: Network, shape: tuple[int, ...]) -> list[dict[str, Any]]:
    """The shapes that a model's weights may have.

    They are worked out here, as a peer's word for them is not trusted.
    """
    plain = network.blank(shape)._asdict()
    sizes = [HIDDEN_UNITS] if network.classes else [HIDDEN_UNITS, FOLDS * HIDDEN_UNITS]
    width, outputs = plain["classifier"]["kernel"].shape
    layers = [hidden_shapes(width, outputs, units) for units in sizes]
    return [plain, *(plain | {"classifier": plain["classifier"] | {"hidden": h}} for h in layers)]
