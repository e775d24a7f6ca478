"""One try of one target: its calls, and what they have brought and cost."""

import collections
import contextlib
from collections.abc import AsyncIterator
from functools import cache
from typing import Any

import jax
import numpy as np

from fruda_jax.models.network import Model, Network
from fruda_jax.network.ledger import Entry
from fruda_jax.network.link import Channel, Link
from fruda_jax.protocol.board import Board
from fruda_jax.protocol.site import Site

# What opens every call. `attempt` is the caller's, and `model` the callee's that it refers to.
REQUEST = {"purpose": "", "attempt": 0, "model": 0}


class Attempt:
    def __init__(self, site: Site, link: Link, board: Board) -> None:
        self.site, self.link, self.board = site, link, board
        self.number = board.next_attempt(site.name)
        self.received: dict[str, Model] = {}
        self.scores: list[dict[str, Any]] = []
        self._bytes: collections.Counter[tuple[str, str, str]] = collections.Counter()

    @contextlib.asynccontextmanager
    async def call(self, peer: str, purpose: str) -> AsyncIterator[Channel]:
        """`collaborator.ANSWERS` has the other half of each purpose."""
        model = self.board.current(peer).attempt if self.number else 0
        request = {"purpose": purpose, "attempt": self.number, "model": model}
        async with self.link.call(peer, self._count) as channel:
            await channel.send("request", request)
            yield channel

    async def fetch(self, owner: str) -> Model:
        """A candidate's model. It crosses once: candidates never change."""
        if held := self.received.get(owner) or self.site.copy_of(owner, self.number):
            return held
        like = _shapes(self.site.network, self.site.task.shape)
        async with self.call(owner, "model") as channel:
            self.received[owner] = Model(**await channel.receive("model", like))
        return self.received[owner]

    def traffic(self) -> list[Entry]:
        return [Entry(*route, size) for route, size in sorted(self._bytes.items())]

    def _count(self, entry: Entry) -> None:
        self._bytes[entry.kind, entry.sender, entry.receiver] += entry.bytes


@cache
def _shapes(network: Network, shape: tuple[int, ...]) -> dict[str, Any]:
    """Those of a model's weights, worked out here: a peer's word for them is not taken."""
    samples = jax.ShapeDtypeStruct((2, *shape), np.float32)
    return dict(jax.eval_shape(network.init, np.zeros(2, np.uint32), samples)._asdict())
