"""A labelled site asks the other labelled sites for their models, and pools them for its own use.

A consultation is not an attempt: nothing is posted, and later sites still get the model fitted to
the site's own labels. The pool is kept in nodes/NAME/pool/, where `use_target_labels` finds it.
"""

import hashlib
import json
from dataclasses import replace

from fruda_jax.algorithms.pooling.members import Given
from fruda_jax.network.ledger import Entry
from fruda_jax.network.link import Link
from fruda_jax.network.transport import HopFailed
from fruda_jax.protocol import assessment
from fruda_jax.protocol.attempt import Attempt
from fruda_jax.protocol.peers import Peers
from fruda_jax.protocol.selection import consortium
from fruda_jax.protocol.site import Site
from fruda_jax.runs.loader import Finished
from fruda_jax.runs.records import Record, best

FIRST = 2  # the number of a site's first pool, as its attempts take 0 and 1


def due(site: Site, peers: Peers, present: list[str]) -> list[str]:
    """The labelled sites to call: none if the site's latest pool knows as much already."""
    others = [
        name for name in site.settings.labelled_names if name in present and name != site.name
    ]
    wants = site.labelled and site.settings.use_target_labels and consortium.may_pool(site.methods)
    if not (wants and others):
        return []
    last = _latest(site)
    is_known = last and (len(last.pool) > len(others) or last.data == _digest(peers, others))
    return [] if is_known else others


async def consult(site: Site, link: Link, peers: Peers, others: list[str]) -> None:
    attempt, number = Attempt(site, link, peers), best([*site.records.values()]).attempt
    # Under noise the other sites read their data by the task in the source's packet, which may lack
    # some of what the source's own task has.
    attempt.task = site.packet.task if site.packet and site.name == site.source else site.task
    if not (found := await consortium.contributions_of(attempt, others)):
        raise HopFailed(f"none of {', '.join(others)} answered.")
    model, profile = site.model(number), site.checkpoints.profile(number)
    assert profile
    assessed = assessment.AssessedModel(model, replace(site.records[number], traffic=[]))
    if consortium.make_pool(attempt, found, Given(site.task, model, profile)):
        assessed = await site.adapter.hop(attempt, [attempt.pool]) or assessed
    record = replace(
        assessed.record,
        attempt=max(site.pools.records(), default=FIRST - 1) + 1,
        pool=attempt.shares,
        collaborator=max(attempt.shares, key=lambda share: share.weight).site,
        traffic=attempt.traffic(),
        data=_digest(peers, [own.post.domain for own in found]),
    )
    site.pools.save(record, assessed.model, None, assessed.extras)


def pooled_model(site: Site) -> Finished | None:
    """The model of the site's latest consultation, or None if it has had none."""
    if (record := _latest(site)) is None:
        return None
    return Finished(site.pools.model(record.attempt), record, site.pools.extras(record.attempt))


def traffic(site: Site) -> list[Entry]:
    return [entry for record in site.pools.records().values() for entry in record.traffic]


def with_traffic(attempts: list[Record], more: list[Entry]) -> list[Record]:
    """A site's records, with the traffic of its consultations added to the last."""
    return [*attempts[:-1], replace(attempts[-1], traffic=[*attempts[-1].traffic, *more])]


def _latest(site: Site) -> Record | None:
    records = site.pools.records()
    return records[max(records)] if records else None


def _digest(peers: Peers, names: list[str]) -> str:
    posts = [peers.current(name).to_json() for name in names]
    return hashlib.sha256(json.dumps(posts).encode()).hexdigest()[:32]
