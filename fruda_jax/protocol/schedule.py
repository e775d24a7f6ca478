"""FRuDA's loop for a job with fixed sites: who calls whom, in an order that all can work out.

Every process walks the same order, and plays the parties that it hosts. It skips a conversation
with no site of its own, so pairs on different processes work at the same time.
"""

import dataclasses
import math
from pathlib import Path
from typing import Any

from fruda_jax.config.schema import Settings
from fruda_jax.network.job import Job
from fruda_jax.network.ledger import Entry
from fruda_jax.network.link import Link
from fruda_jax.network.turns import Party
from fruda_jax.privacy.packet import Guarantee
from fruda_jax.protocol import collaborator, consultation, door, source, target
from fruda_jax.protocol.attempt import Attempt
from fruda_jax.protocol.peers import Peers
from fruda_jax.protocol.selection import bids
from fruda_jax.protocol.selection.revisits import next_revisit
from fruda_jax.protocol.selection.rules import bars_untrusted, rule_of, shortlist
from fruda_jax.protocol.site import Site
from fruda_jax.runs.checkpoints import Checkpoints
from fruda_jax.runs.records import Record
from fruda_jax.runs.workdir import Workdir, folder_name


class Schedule:
    def __init__(
        self, settings: Settings, job: Job, workdir: Workdir, sites: dict[str, Site]
    ) -> None:
        """Sets up the schedule for one process, which hosts the `sites`."""
        self._settings, self._job, self._workdir = settings, job, workdir
        self._sites, self._peers = sites, Peers(settings.names[0], bars_untrusted(settings))
        self._history: dict[str, list[Record]] = {}
        self._guarantee: Guarantee | None = None  # the source's, in a run under noise
        # The attempts that an earlier job finished, each with its site's place in arrival order.
        self.stored: dict[tuple[str, int], int] = {}
        # The attempts of the hosted targets that have bid and are waiting.
        self._bidders: dict[str, Attempt] = {}
        # Each site's last bid: the candidates' models that it rests on, and its turn.
        self._bids: dict[str, tuple[Any, int]] = {}

    def run(self, shared_sources: Path | None = None) -> dict[str, list[Record]]:
        """Returns each domain's attempts, in the order of `Settings.arrivals`."""
        first, *targets = self._settings.arrivals
        if first in self._sites and (first, 0) not in self.stored:
            self.announce(source.train(self._sites[first], shared_sources))
        self._enter(first)

        for name in targets:
            if (name, 0) not in self.stored:
                self._greet(name)
        for name in targets:
            self._enter(name)

        while arrivals := self._next_arrivals():
            self._hop(arrivals)
            for name in arrivals:
                self._enter(name)  # from here on it may be a candidate
                # Under noise the posts do not say how a site's own model has fared.
                while not self._guarantee and (
                    revisit := next_revisit(self._settings, self._peers)
                ):
                    self._hop(dict([revisit]))
                    self._enter(revisit[0])
        for name in targets:  # stored revisits that another site's update has left no longer due
            while (name, self._peers.next_attempt(name)) in self.stored:
                self._enter(name)
        for name in self._settings.labelled_names * self._settings.use_target_labels:
            self._consult(name)
        return self._history

    def announce(self, record: Record) -> None:
        """Shares a finished attempt's record with the job's other nodes.

        A quiet or a guarded site shares only its post.
        """
        site, shared = self._sites[record.domain], record
        if site.is_guarded and not record.quiet and not site.packet:
            door.open_packet(site)
        if record.quiet or site.is_guarded:
            shared = Record.of(site.shared_post(record))
        notice = {"record": shared.to_json(), "whole": shared is record}
        notice["guarantee"] = site.packet and dataclasses.asdict(site.packet.guarantee)
        self._job.announce("record", _topic(record.domain, record.attempt), notice)
        site.rest()

    def _enter(self, name: str) -> None:
        """Waits for the domain's next attempt to be finished, and records its post."""
        notice = self._job.hear("record", _topic(name, self._peers.next_attempt(name)))
        record = Record.from_json(notice["record"])
        self._peers.add(record.post())
        if not notice["whole"]:  # the rest is in the site's own workdir, which may be this one
            whole = Checkpoints(self._workdir.node(name)).records().get(record.attempt, record)
            prior = record.class_prior or whole.class_prior  # over the classes that targets know
            record = dataclasses.replace(whole, quiet=record.quiet, class_prior=prior)
        if name == self._peers.source and notice["guarantee"]:
            self._guarantee = Guarantee(**notice["guarantee"])
        self._history.setdefault(name, []).append(record)

    def _next_arrivals(self) -> dict[str, list[str]]:
        """The next target with its shortlist, and any after it that can adapt at the same time.

        A later target joins if it would shortlist no domain whose fate is still open, even were
        they all trusted. Its hop is then the very one that it would have had by waiting.
        """
        settings, peers = self._settings, self._peers
        arrived, candidates = peers.arrived(), peers.candidates()
        waiting = [name for name in settings.arrivals if name not in arrived]
        if (
            settings.selection.order == "best"
            and waiting
            and waiting[0] not in settings.labelled_names
        ):
            waiting = [self._best_of(waiting)]
        together = {name: shortlist(settings, peers, name, candidates) for name in waiting[:1]}
        if not rule_of(settings).draws:
            for name in waiting[1 : self._job.placement.count]:
                possible = [other for other in [*arrived, *together] if not peers.quiet(other)]
                chosen = shortlist(settings, peers, name, possible, hopeful=True)
                if not set(chosen) <= set(peers.final()) & set(candidates):
                    break
                together[name] = chosen
        return together

    def _best_of(self, waiting: list[str]) -> str:
        """The target with the lowest bid, or the first among equal bids.

        The targets that an earlier job took keep their turns. The others bid in those turns too, so
        that a resumed job ends exactly as an unbroken one would, even in the bytes of its traffic.
        """
        turn, peers = len(self._peers.arrived()), self._peers
        taken = {name: self.stored[name, 1] for name in waiting if (name, 1) in self.stored}
        shortlists = {
            name: shortlist(self._settings, peers, name, peers.candidates())
            for name in waiting
            if name not in taken
        }
        for name, candidates in shortlists.items():
            self._bid(name, candidates, turn)
        heard = {
            name: self._job.hear("bid", _topic(name, self._bids[name][1])) for name in shortlists
        }
        if taken and (min(taken.values()) <= turn or not heard):
            return min(taken, key=taken.__getitem__)
        return min(heard, key=lambda name: math.inf if heard[name] is None else heard[name])

    def _bid(self, name: str, candidates: list[str], turn: int) -> None:
        """Has the site bid for this turn, unless its last bid still stands.

        A bid stands for as long as the site's candidates and their models are the same.
        """
        peers = self._peers
        basis = [(other, peers.current(other).attempt) for other in candidates]
        if name in self._bids and self._bids[name][0] == basis:
            return
        self._bids[name], is_posted = (
            (basis, turn),
            bids.is_posted(peers, name, bool(self._guarantee)),
        )
        if name not in self._sites:
            self._converse(name, [] if is_posted else candidates)
            return
        if is_posted:
            bid = bids.from_posts(peers, name, candidates)
        else:
            attempt = self._bidders[name] = self._begin(name)
            bid = self._converse(name, candidates, bids.from_offers(attempt, candidates))
            attempt.site.rest()
        self._job.announce("bid", _topic(name, turn), bid)

    def _greet(self, name: str) -> None:
        if name not in self._sites:
            self._converse(name, [self._peers.source])
            return
        attempt, first = self._begin(name), self._peers.source
        if self._guarantee:
            party = target.receive(attempt, first, self._peers.current(first), self._guarantee)
        else:
            party = attempt.fetch(first)
        model = self._converse(name, [first], party)
        self.announce(target.first_look(attempt, model))

    def _hop(self, shortlists: dict[str, list[str]]) -> None:
        """Makes the hops of these targets, each from its shortlist.

        This is `target.arrive` in two passes, so that no long hop holds up another target's choice.
        """
        due = {
            name: candidates
            for name, candidates in shortlists.items()
            if (name, self._peers.next_attempt(name)) not in self.stored
        }
        chosen: dict[str, tuple[Attempt, list[str]]] = {}
        for name, candidates in due.items():
            if name not in self._sites:
                self._converse(name, candidates)
                continue
            attempt = self._begin(name)
            ranking = self._converse(name, candidates, target.choose(attempt, candidates))
            chosen[name] = attempt, ranking
            partners = target.partners_of(attempt, ranking)
            self._job.announce("partners", _topic(name, attempt.number), partners)
        for name, candidates in due.items():
            if not any(other in self._sites for other in [name, *candidates]):
                continue
            partners = self._job.hear("partners", _topic(name, self._peers.next_attempt(name)))
            if name not in chosen:
                self._converse(name, partners)
                continue
            attempt, ranking = chosen.pop(name)
            assessed = self._converse(name, partners, target.adapt(attempt, ranking))
            self.announce(target.finish(attempt, assessed, ahead=[*shortlists].index(name)))

    def _consult(self, name: str) -> None:
        """Has a labelled site pool the other labelled sites' models for its own use."""
        site, job, topic = self._sites.get(name), self._job, f"{folder_name(name)}/pool"
        if site:
            job.announce(
                "partners", topic, consultation.due(site, self._peers, self._peers.arrived())
            )
        if others := job.hear("partners", topic):
            party = (
                consultation.consult(site, self._link(name), self._peers, others) if site else None
            )
            self._converse(name, others, party)
        if site:
            job.announce("record", topic, consultation.traffic(site))
        spent = [Entry(*entry) for entry in job.hear("record", topic)]
        self._history[name] = consultation.with_traffic(self._history[name], spent)

    def _begin(self, name: str) -> Attempt:
        """A new attempt for the site, or the one that it began in order to bid."""
        begun = self._bidders.pop(name, None)
        return begun or Attempt(self._sites[name], self._link(name), self._peers)

    def _link(self, name: str) -> Link:
        return Link(self._job.transport(name), self._sites[name].quiet)

    def _converse(self, caller: str, callees: list[str], party: Party | None = None) -> Any:
        """Runs the caller's `party`, if it is hosted here, while the hosted callees serve it."""
        hosted = [self._sites[name] for name in callees if name in self._sites]
        servers = [collaborator.serve(site, self._link(site.name)) for site in hosted]
        result = None
        if party:
            result = self._job.lead(party, callees, servers)
        elif servers:
            self._job.follow(caller, servers)
        for site in hosted:
            site.rest()
        return result


def _topic(name: str, attempt: int) -> str:
    return f"{folder_name(name)}/{attempt}"
