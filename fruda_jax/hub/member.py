"""A site's life in a federation, once it has read its data: arrive, report, and stay to help."""

import asyncio
import dataclasses
import itertools
import logging
import time
from collections.abc import Callable, Coroutine
from typing import Any

from fruda_jax.hub.charter import Charter
from fruda_jax.hub.finding import Finder
from fruda_jax.network.link import Diverged, Link
from fruda_jax.network.transport import HopFailed
from fruda_jax.protocol import door, target
from fruda_jax.protocol.board import Board
from fruda_jax.protocol.revisiting import chance
from fruda_jax.protocol.shortlist import shortlist
from fruda_jax.protocol.site import Site
from fruda_jax.runs.records import Post, Record, best
from fruda_jax.runs.results import Results, summarise

log = logging.getLogger("fruda_jax")


class Member:
    def __init__(
        self, site: Site, charter: Charter, finder: Finder, link: Link, reviews: bool = False
    ) -> None:
        self._reviews = reviews  # then not even the hub hears where it lies
        self._site, self._charter, self._finder, self._link = site, charter, finder, link
        self.is_outdated = False

    @property
    def records(self) -> list[Record]:
        """Up to the first that is missing, as one that was damaged is."""
        stored = self._site.records
        return [stored[n] for n in itertools.takewhile(stored.__contains__, itertools.count())]

    @property
    def trusted(self) -> bool:
        return best(self.records).trusted

    @property
    def helps(self) -> bool:
        """The hub can read this. By default it is always so, and tells nothing of the model."""
        trusted = self._site.told_post(best(self.records)).trusted
        return trusted or self._site.labelled or not self._site.settings.bars_untrusted

    def greet(self) -> None:
        """Gets the source's packet. It sends nothing that comes from the site's data."""
        site, charter = self._site, self._charter
        while not self.records:
            self._try_a_giver()
        if not site.packets.has_given:  # it has joined under version 0.2
            given = door.as_given(site, charter.post, charter.guarantee, site.model(0), None)
            site.packets.receive([given])

    def arrive(self, patience: float) -> None:
        """Does what is left of the arrival. `patience` is how long it waits for a collaborator."""
        alone_at, retried = None, False
        while len(self.records) < 2:
            board, pool = self._board()
            if pool:
                self._hop(board, shortlist(self._site.settings, board, self._site.name, pool))
            elif time.monotonic() < (alone_at := alone_at or time.monotonic() + patience):
                self._finder.wait(
                    f"no collaborator is there. Waiting up to {patience:g} s for one."
                )
            elif not retried:  # those that were passed over may have lost the hub for a moment
                self._finder.forgive()
                retried = True
            else:
                log.warning("no collaborator has come, so this site does what it can alone")
                asyncio.run(target.arrive_alone(self._site, self._link, board))

    def revisit(self) -> bool:
        """Tries again for as long as a better collaborator is in sight. Whether it did."""
        before = len(self.records)
        while not (self.trusted or self._site.quiet):
            board, pool = self._board()
            if not (found := chance(self._site.settings, board, self._site.name, pool)):
                break
            self._hop(board, found[1])
        self._finder.forgive()
        return len(self.records) > before

    def post(self) -> None:
        told = [self._site.told_post(record) for record in self.records]
        self._finder.post(self._charter, told, self.helps)

    def results(self) -> Results:
        history = {self._charter.source: [Record.of(self._charter.post)]}
        results = summarise(history | {self._site.name: self.records})
        for own in results["targets"] * self.is_outdated:
            own["out_of_date"] = True
        return results

    def look_at_source(self) -> bool:
        """Whether it has a new version. A charter of version 0.2 is replaced without one."""
        charter = self._charter
        if self._site.name != charter.source and not charter.predates_packets:
            self.is_outdated = self._finder.is_outdated(charter)
        return self.is_outdated

    def _posts(self) -> list[Post]:
        """For its own board. Whom it calls follows from the summary that it tells."""
        first, *later = self.records
        told = self._site.told_post(first)
        told = dataclasses.replace(told, quiet=told.quiet or self._reviews)
        return [told, *(record.post() for record in later)]

    def _board(self) -> tuple[Board, list[str]]:
        return self._finder.board(self._charter, self._site.settings, self._posts())

    def _try_a_giver(self) -> None:
        told = self._charter.post, self._charter.guarantee
        if givers := self._finder.givers(self._charter.digest):
            self._try(givers[:1], lambda: target.greet(self._site, self._link, givers[0], *told))
        else:
            self._finder.wait_for_giver(self._charter.source)

    def _hop(self, board: Board, candidates: list[str]) -> None:
        self._try(candidates, lambda: target.arrive(self._site, self._link, board, candidates))

    def _try(self, peers: list[str], party: Callable[[], Coroutine[Any, Any, Record]]) -> None:
        """If it fails, at least one more peer is passed over, so the tries come to an end."""
        self._link.passed_over.clear()
        try:
            asyncio.run(party())
        except (HopFailed, Diverged) as failure:
            if not self._link.passed_over:
                self._finder.pass_over(getattr(failure, "peer", "") or peers[0], failure)
        for name in self._link.passed_over:
            self._finder.pass_over(name)
