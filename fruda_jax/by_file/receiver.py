"""`adapt`: makes a site's model from packets."""

import asyncio
import collections
import dataclasses
import json
import logging
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from fruda_jax.by_file import consortium, inbox, site_data
from fruda_jax.config.request import Request
from fruda_jax.config.schema import LATER_SITES, domains_field
from fruda_jax.data.classes import ordered
from fruda_jax.lifecycle import completion, updates
from fruda_jax.lifecycle.runner import begin_alone
from fruda_jax.network.ledger import Entry
from fruda_jax.network.link import Link
from fruda_jax.network.local import JobTransport
from fruda_jax.network.transport import HopFailed
from fruda_jax.privacy.description import accuracy_line
from fruda_jax.privacy.packet import Packet
from fruda_jax.privacy.store import Packets
from fruda_jax.protocol import pool, target
from fruda_jax.protocol.attempt import Attempt
from fruda_jax.protocol.peers import Peers
from fruda_jax.protocol.selection.rules import Rule, rule_of, shortlist
from fruda_jax.protocol.site import Site
from fruda_jax.runs.diagnostics import CandidateScore
from fruda_jax.runs.records import Record
from fruda_jax.runs.results import Results, summarise
from fruda_jax.runs.resumption import resolve_settings
from fruda_jax.runs.workdir import Workdir
from fruda_jax.runtime.errors import UserError
from fruda_jax.teaching import priors, stages
from fruda_jax.teaching.samples import SiteSamples

# Packets of one task and one form of model, so that one reading of the data serves them all.
Family = list[Packet]


def adapt(
    request: Request,
    path: Path,
    files: Sequence[Path],
    data: Any,
    name: str | None,
    update: bool,
    prior: Any = None,
) -> Results:
    """Adapts a model for the site's data from the packet files, in the workdir at `path`.

    `prior` is the site's known class prior, in the form that `teach` takes.
    """
    is_own = Workdir(path).past() and Workdir(path).is_by_file
    last = Workdir(path).stored()[0].names[-1] if is_own else LATER_SITES
    name = last if update and name is None and last != LATER_SITES else name
    name, request = site_data.name_of(data, name, "target"), site_data.of_one_site(request, data)
    _require_no_calls(request)
    packets = inbox.read_all(files, name, request)
    for packet in packets:
        logging.getLogger("fruda_jax").info("%s", accuracy_line(packet))
    if prior is not None:  # checked before anything is changed
        priors.parsed(prior, ordered(name for packet in packets for name in packet.task.classes))
    if update and name == last:
        _update(request, Workdir(path), packets, data, name)
    try:
        members = consortium.members(packets, request)
        family, rivals = _chosen(request, Workdir(path), _families(packets), members, data, name)
        shares = None if prior is None else priors.parsed(prior, family[0].task.classes)
        settings, workdir = resolve_settings(_request_for(request, family, name), path)
        with workdir.claimed(settings, [name]):
            reader = site_data.reader_of(data, name, settings)
            site = Site(name, settings, family[0].task, reader, workdir)
            begin_alone(site, workdir, by_file=True)
            if 0 not in site.records:
                site.packets.receive(
                    family + [p for p in packets if not any(p is own for own in family)]
                )
                _first_look(site, family, packets)
            if 1 not in site.records:
                attempt, ranking = _choose(site, family, rivals, members=members)
                target.finish(attempt, asyncio.run(target.adapt(attempt, ranking)))
            completion.finish(site, reader, workdir)
            if shares:
                added = stages.labels_so_far(workdir, name).new_classes
                stages.add_stage(workdir, SiteSamples.of(site, reader, added), {}, shares)
    except HopFailed as failure:
        raise UserError(f"{failure} Ask the sender for the packet again.") from failure
    first = family[0]
    stand_in = dataclasses.replace(
        Record.of(first.post), class_prior=(first.origin or first.post).class_prior
    )
    results = summarise({first.site: [stand_in], name: [*site.records.values()]})
    return completion.write_results(results, workdir)


def _update(
    request: Request, workdir: Workdir, packets: list[Packet], data: Any, name: str
) -> None:
    """Begins the site's next version if its data or its packets have changed.

    With other packets, the data is first read by their task, so that nothing is lost if it cannot
    be read.
    """
    stored, family = workdir.stored()[0], _families(packets)[0]
    settings = _request_for(request, family, name).settings(workdir.past())
    reader = site_data.reader_of(data, name, settings)
    with workdir.claimed(stored, [name]):
        if _are_given(packets, workdir, name):
            updates.update_alone(
                name, dataclasses.replace(stored, data=settings.data), reader, workdir
            )
        else:
            reader.domain(name, family[0].task)
            updates.retire(name, "it has other packets", workdir)


def _are_given(packets: list[Packet], workdir: Workdir, name: str) -> bool:
    given = Packets(workdir, name).given if workdir.is_by_file else []
    return {packet.text() for packet in given} == {packet.text() for packet in packets}


def _require_no_calls(request: Request) -> None:
    rule, is_ours = _rule(request), request.values["adapt.method"] == "auto"
    for field, needs_peer in {
        "selection.method": rule.distance.needs or rule.takes_all,
        "adapt.adversarial_weight": request.given.get("adapt.adversarial_weight"),
        "refine.enabled": is_ours and not request.values["refine.enabled"],
        "sync.method": request.values["sync.method"] != "dils",
    }.items():
        if needs_peer:
            raise UserError(
                f"{field}={request.values[field]} needs a collaborator that is online and answers "
                "requests, which a packet cannot do. Leave that setting out, or use `join`."
            )


def _rule(request: Request) -> Rule:
    return rule_of(request.setting({"domains": "any,two"}).settings())


def _families(packets: list[Packet]) -> list[Family]:
    """Groups the packets into families, each with its labelled sites first."""
    found = collections.defaultdict(list)
    for packet in packets:
        form = {k: v for k, v in packet.config.items() if not k.startswith(("data.", "seed"))}
        found[json.dumps([dataclasses.asdict(packet.task), form], sort_keys=True)].append(packet)
    return [sorted(own, key=lambda packet: bool(packet.origin)) for own in found.values()]


def _chosen(
    request: Request,
    workdir: Workdir,
    families: list[Family],
    members: list[Packet],
    data: Any,
    name: str,
) -> tuple[Family, list[CandidateScore]]:
    """The family whose best packet promises most, and the others' scores."""
    if workdir.has_stages():
        return _stored_family(workdir, families, name), []
    if members:
        first = members[0]
        own = next(family for family in families if any(first is each for each in family))
        return [first, *(each for each in own if each is not first)], []
    if len(families) == 1 or not _rule(request).compares:
        return families[-1 if request.values["selection.method"] == "previous" else 0], []
    scores = []
    for family in families:
        settings = _request_for(request, family, name).settings()
        with tempfile.TemporaryDirectory(prefix="fruda-") as folder:
            reader, scratch = (
                site_data.reader_of(data, name, settings),
                Workdir(Path(folder), scratch=True),
            )
            site = Site(name, settings, family[0].task, reader, scratch)
            _first_look(site, family, [])
            scores.append(_choose(site, family, [], is_compared=True)[0].scores)
    at = min(range(len(scores)), key=lambda at: min((row.score for row in scores[at]), default=1))
    return families[at], [row for other, rows in enumerate(scores) if other != at for row in rows]


def _stored_family(workdir: Workdir, families: list[Family], name: str) -> Family:
    if not _are_given([packet for family in families for packet in family], workdir, name):
        raise UserError(
            f"{workdir.path} holds a run of another site, or from other packets. To take new "
            "data or packets as this site's next version, add --update. To resume, give the same "
            "--packet and --site. For another site, use a new --workdir."
        )
    by_name = {packet.site: packet for family in families for packet in family}
    return [by_name[site] for site in workdir.stored()[0].names[:-1]]


def _request_for(request: Request, family: Family, name: str) -> Request:
    labelled = [packet.site for packet in family[1:] if not packet.origin]
    roles = {
        "domains": domains_field([*(p.site for p in family), name]),
        "labelled": domains_field(labelled),
    }
    return inbox.inheriting(request, family[0]).setting(roles | {"adapt.adversarial_weight": 0.0})


def _first_look(site: Site, family: Family, read: list[Packet]) -> None:
    attempt = Attempt(site, _no_link(site), Peers(site.source, bar_untrusted=False))
    for packet in read:
        attempt.count(Entry("packet", packet.site, site.name, len(packet.text().encode())))
    target.first_look(attempt, family[0].model)


def _choose(
    site: Site,
    family: Family,
    rivals: list[CandidateScore],
    is_compared: bool = False,
    members: Sequence[Packet] = (),
) -> tuple[Attempt, list[str]]:
    """Begins an attempt, and ranks the family's packets.

    A rule that compares candidates weighs every packet, as that costs no traffic.
    """
    peers, names = _peers(site, family), [packet.site for packet in family]
    attempt = Attempt(site, _no_link(site), peers, held=family)
    attempt.foreign = [packet for packet in members if packet.site not in names]
    attempt.barred = pool.repeated(members, site.name, site.settings.use_target_labels)
    attempt.is_compared = is_compared or bool(rivals)
    if not site.rule.compares:
        names = shortlist(site.settings, peers, site.name, names)
    ranking = asyncio.run(target.choose(attempt, names))
    attempt.scores += rivals
    return attempt, ranking


def _peers(site: Site, family: Family) -> Peers:
    """The posts of the family and of the site, without their summaries.

    Summaries of sites that began with different models cannot be compared.
    """
    origins = [packet.origin or packet.post for packet in family]
    posts = [*origins, *(packet.post for packet in family), site.records[0].post()]
    peers = Peers(origins[0].domain, bar_untrusted=False)
    for post in {post.domain: post for post in posts}.values():
        peers.add(dataclasses.replace(post, summary=[]))
    return peers


def _no_link(site: Site) -> Link:
    def refuse(caller: str, callee: str) -> NoReturn:
        raise HopFailed(f"the packet of '{callee}' lacks what these settings need.")

    return Link(JobTransport(site.name, refuse, collections.deque()))
