"""A site's life in a federation, once it has read its data: arrive, report, and stay to help."""

import asyncio
import dataclasses
import itertools
import logging
import time
from collections.abc import Callable, Coroutine
from typing import Any

from fruda_jax.hub.site.discovery import Discovery
from fruda_jax.hub.site.task_spec import TaskSpec
from fruda_jax.network.link import Diverged, Link
from fruda_jax.network.transport import HopFailed
from fruda_jax.protocol import consultation, door, target
from fruda_jax.protocol.peers import Peers
from fruda_jax.protocol.selection.revisits import chance
from fruda_jax.protocol.selection.rules import bars_untrusted, shortlist
from fruda_jax.protocol.site import Site
from fruda_jax.runs.records import Post, Record, best
from fruda_jax.runs.results import Results, summarise

log = logging.getLogger("fruda_jax")


class Member:
    def __init__(
        self, site: Site, spec: TaskSpec, discovery: Discovery, link: Link, reviews: bool = False
    ) -> None:
        self._reviews = reviews  # under --review, not even the hub is sent the site's position
        self._site, self._spec, self._discovery, self._link = site, spec, discovery, link
        self.is_outdated = False

    @property
    def records(self) -> list[Record]:
        """The site's records by attempt, up to the first that is missing or damaged."""
        stored = self._site.records
        return [stored[n] for n in itertools.takewhile(stored.__contains__, itertools.count())]

    @property
    def trusted(self) -> bool:
        return best(self.records).trusted

    @property
    def helps(self) -> bool:
        """Whether the site offers itself as a collaborator.

        The hub can read this flag. By default it is always true, and so tells nothing of the model.
        """
        trusted = self._site.shared_post(best(self.records)).trusted
        return trusted or self._site.labelled or not bars_untrusted(self._site.settings)

    def greet(self) -> None:
        """Fetches the source's packet, and sends nothing that comes from this site's data."""
        site, spec = self._site, self._spec
        while not self.records:
            self._ask_for_packet()
        if not site.packets.has_given:  # it has joined under version 0.2
            given = door.as_given(site, spec.post, spec.guarantee, site.model(0), None)
            site.packets.receive([given])

    def arrive(self, patience: float) -> None:
        """Makes the hop on arrival, unless that is done already.

        After `patience` seconds with no collaborator, the site does what it can alone.
        """
        alone_at, retried = None, False
        while len(self.records) < 2:
            peers, candidates = self._peers()
            if candidates:
                self._hop(peers, shortlist(self._site.settings, peers, self._site.name, candidates))
            elif time.monotonic() < (alone_at := alone_at or time.monotonic() + patience):
                self._discovery.wait(
                    f"no collaborator is online. Waiting up to {patience:g} s for one."
                )
            elif not retried:  # those that were passed over may have lost the hub for a moment
                self._discovery.forgive()
                retried = True
            else:
                log.warning(
                    "no collaborator has come, so this site does what it can alone, starting from "
                    "the source's model"
                )
                asyncio.run(target.arrive_alone(self._site, self._link, peers))

    def revisit(self) -> bool:
        """Hops again while the site is untrusted and a better collaborator is in sight.

        Returns whether it made a new attempt.
        """
        before = len(self.records)
        while not (self.trusted or self._site.quiet):
            peers, candidates = self._peers()
            if not (found := chance(self._site.settings, peers, self._site.name, candidates)):
                break
            self._hop(peers, found[1])
        self._discovery.forgive()
        return len(self.records) > before

    def consult(self) -> bool:
        """Pools the other labelled sites' models, if those present can add to this site's pool.

        Returns whether it made a new pool.
        """
        site = self._site
        if not (site.labelled and site.settings.use_target_labels):
            return False
        peers, present = self._peers()
        before = len(site.pools.records())
        if others := consultation.due(site, peers, present):
            self._try(others, lambda: consultation.consult(site, self._link, peers, others))
            self._discovery.forgive()
        return len(site.pools.records()) > before

    def post(self) -> None:
        shared = [self._site.shared_post(record) for record in self.records]
        self._discovery.post(self._spec, shared, self.helps)

    def results(self) -> Results:
        history = {self._spec.source: [Record.of(self._spec.post)]}
        own = consultation.with_traffic(self.records, consultation.traffic(self._site))
        results = summarise(history | {self._site.name: own})
        for each in results["targets"] * self.is_outdated:
            each["out_of_date"] = True
        return results

    def look_at_source(self) -> bool:
        """Checks whether the source has a new version, and keeps the answer in `is_outdated`.

        A task spec of version 0.2 is not checked, as it is replaced without a new version.
        """
        spec = self._spec
        if self._site.name != spec.source and not spec.predates_packets:
            self.is_outdated = self._discovery.is_outdated(spec)
        return self.is_outdated

    def _posts(self) -> list[Post]:
        """This site's posts, for its own choice of a collaborator.

        The first is the post as shared, so whom the site calls follows from the summary that it has
        disclosed.
        """
        first, *later = self.records
        shared = self._site.shared_post(first)
        shared = dataclasses.replace(shared, quiet=shared.quiet or self._reviews)
        return [shared, *(record.post() for record in later)]

    def _peers(self) -> tuple[Peers, list[str]]:
        return self._discovery.peers(self._spec, self._site.settings, self._posts())

    def _ask_for_packet(self) -> None:
        shared = self._spec.post, self._spec.guarantee
        if collaborators := self._discovery.collaborators(self._spec.digest):
            self._try(
                collaborators[:1],
                lambda: target.greet(self._site, self._link, collaborators[0], *shared),
            )
        else:
            self._discovery.wait_for_collaborator(self._spec.source)

    def _hop(self, peers: Peers, candidates: list[str]) -> None:
        self._try(candidates, lambda: target.arrive(self._site, self._link, peers, candidates))

    def _try(self, tried: list[str], party: Callable[[], Coroutine[Any, Any, Any]]) -> None:
        """Runs a party that calls the peers in `tried`, and passes over those that fail.

        Every failure passes over at least one more peer, so retries come to an end.
        """
        self._link.passed_over.clear()
        try:
            asyncio.run(party())
        except (HopFailed, Diverged) as failure:
            if not self._link.passed_over:
                self._discovery.pass_over(getattr(failure, "peer", "") or tried[0], failure)
        for name in self._link.passed_over:
            self._discovery.pass_over(name)
