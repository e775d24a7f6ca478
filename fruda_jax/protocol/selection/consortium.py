"""Where several sites have labels, a target weighs their pool in place of each one."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fruda_jax.algorithms.pooling.members import Given
from fruda_jax.data.comparison.inputs import score_places
from fruda_jax.network.link import Diverged
from fruda_jax.network.transport import HopFailed
from fruda_jax.protocol import pool
from fruda_jax.protocol.attempt import Attempt
from fruda_jax.protocol.methods import Methods
from fruda_jax.protocol.pool import Contribution
from fruda_jax.runs.records import Record


def may_pool(methods: Methods) -> bool:
    """Whether these methods allow the labelled sites to be pooled.

    OCS and the other rules choose one site, and trained encoders share no features to average on.
    """
    is_ours = not (methods.trains or score_places(methods.task))
    return is_ours and methods.rule.is_by_expectation and "profile" in methods.adapter.needs


async def contributions_of(attempt: Attempt, names: Sequence[str]) -> list[Contribution]:
    """The contributions of those of the named sites that answer."""
    found = []
    for name in names:
        try:
            given = Given(attempt.task, await attempt.fetch(name), await attempt.profile(name))
            found.append(Contribution(attempt.peers.current(name), given))
        except (HopFailed, Diverged) as failure:
            attempt.link.pass_over(name, failure)
    return found


async def with_pool(attempt: Attempt, shortlist: list[str]) -> list[str]:
    """The shortlist, with the pool's name first and in place of the labelled sites."""
    site, peers = attempt.site, attempt.peers
    labelled = [name for name in shortlist if peers.current(name).class_prior]
    if len(labelled) + len(attempt.foreign) < 2 or not may_pool(site.methods):
        return shortlist
    found = await contributions_of(attempt, labelled)
    answered = {own.post.domain for own in found}
    shortlist = [name for name in shortlist if name in answered or name not in labelled]
    found += map(Contribution.of, attempt.foreign)
    if not answered or len(found) < 2 or not make_pool(attempt, found, found[0].given):
        return shortlist
    return [attempt.pool, *(other for other in shortlist if other not in labelled)]


def make_pool(attempt: Attempt, found: list[Contribution], frame: Given) -> bool:
    """Makes a pool a candidate of the attempt, and returns whether one could be made.

    `frame` has the site's own task.
    """
    probe, made = attempt.site.probe(), None
    if used := [own for own in found if own.post.domain not in attempt.barred]:
        made, attempt.shares = pool.pooled(used, probe[np.arange(len(probe))], frame)
    attempt.shares += attempt.barred.values()
    if made:
        name = f"the pool of {sum(not share.left_out for share in attempt.shares)} sites"
        attempt.stand_in(replace(made.post, domain=name), made.model, made.profile)
    return bool(made)


def credited(attempt: Attempt, record: Record) -> Record:
    """The record, with the member that weighs most in place of the pool.

    A record names only real sites.
    """
    if not attempt.shares:
        return record
    known = attempt.peers.history.keys() - {attempt.pool}
    looked = {
        s.site: attempt.peers.current(s.site).attempt for s in attempt.shares if s.site in known
    }
    considered = {
        name: number for name, number in record.considered.items() if name != attempt.pool
    }
    record = replace(record, considered=considered | looked)
    if not attempt.pool or record.collaborator != attempt.pool:
        return replace(record, pool=[replace(s, weight=0.0) for s in attempt.shares if s.left_out])
    by_weight = [share.site for share in sorted(attempt.shares, key=lambda share: -share.weight)]
    origin = next(name for name in by_weight if name in known)
    return replace(record, collaborator=by_weight[0], origin=origin, pool=attempt.shares)
