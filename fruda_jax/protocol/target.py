"""What a target does: it tries the source's model, chooses a collaborator, and adapts from it.

`greet` and `arrive` are the whole of it. Each stores its attempt, and returns its record.
"""

import logging
from dataclasses import replace

from fruda_jax.models.network import Model
from fruda_jax.network.link import Diverged, Link
from fruda_jax.network.transport import HopFailed
from fruda_jax.privacy.packet import Guarantee
from fruda_jax.protocol import assessment, door
from fruda_jax.protocol.assessment import AssessedModel
from fruda_jax.protocol.attempt import Attempt, Offer
from fruda_jax.protocol.curves import HOP_CODE, SOURCE_CODE, naming_own_code
from fruda_jax.protocol.hop.adapter import Adapter, Keep, Learn
from fruda_jax.protocol.outcomes import steps_for
from fruda_jax.protocol.peers import Peers
from fruda_jax.protocol.selection import candidates, consortium
from fruda_jax.protocol.site import Site
from fruda_jax.runs.formatting import format_collaborator, format_expectation, format_measured
from fruda_jax.runs.records import Post, Record

FEWEST_ADAPTED = 4  # a site with fewer samples keeps the unadapted model
WORTHWHILE = 0.05  # the accuracy that a further candidate or a revisit must be able to add
log = logging.getLogger("fruda_jax")


async def greet(
    site: Site, link: Link, collaborator: str, post: Post, guarantee: Guarantee
) -> Record:
    """Makes attempt 0: fetches the source's model from the collaborator, and tries it unadapted.

    Any site that is not quiet can hand on the source's packet.
    """
    attempt = Attempt(site, link, Peers(site.source, bar_untrusted=False))
    return first_look(attempt, await receive(attempt, collaborator, post, guarantee))


async def receive(attempt: Attempt, collaborator: str, post: Post, guarantee: Guarantee) -> Model:
    """Keeps the source's packet, on which the site's own will build. Returns its model."""
    site, model = attempt.site, await attempt.fetch(collaborator)
    profile = await attempt.profile(collaborator) if "profile" in site.adapter.needs else None
    site.packets.receive([door.as_given(site, post, guarantee, model, profile)])
    return model


async def arrive(site: Site, link: Link, peers: Peers, shortlist: list[str]) -> Record:
    """Makes the site's next attempt: chooses a collaborator, adapts, and stores the result.

    If every candidate fails, it raises HopFailed and stores nothing.
    """
    attempt = Attempt(site, link, peers)
    ranking = await choose(attempt, shortlist)
    return finish(attempt, await adapt(attempt, ranking))


async def arrive_alone(site: Site, link: Link, peers: Peers) -> Record:
    """Adapts the source's model by local work alone, for a site that has no peer to call."""
    attempt = Attempt(site, link, peers)
    attempt.is_alone = True
    return finish(attempt, await _hop(attempt, [site.source]))


def first_look(attempt: Attempt, model: Model) -> Record:
    """Tries the source's model as it is."""
    site = attempt.site
    record = Record(site.name, 0, traffic=attempt.traffic())
    return site.store(assessment.introduce(site, record, model), model)


async def choose(attempt: Attempt, shortlist: list[str]) -> list[str]:
    """The candidates that are worth a hop, best first.

    It also fetches the best candidate's model, and its profile if the hop needs one.
    """
    ranking = await weigh(attempt, shortlist)
    for first in ranking[:1]:
        await attempt.fetch(first)
        if "profile" in _adapter(attempt.site).needs:
            await attempt.profile(first)
    return ranking


async def weigh(attempt: Attempt, shortlist: list[str]) -> list[str]:
    """Ranks the candidates, best first. The attempt keeps their offers and scores."""
    site = attempt.site
    if len(site.data.inputs) < FEWEST_ADAPTED or not shortlist:
        return []
    if site.labelled or site.rule.takes_all:
        return shortlist
    attempt.keep_only(shortlist)
    shortlist = await consortium.with_pool(attempt, answering := shortlist)
    offers: list[Offer] = []
    measured = len(shortlist) > 1 or attempt.is_compared
    for candidate in candidates.in_turn(attempt, shortlist):
        if candidates.needless(attempt, candidate, offers, WORTHWHILE):
            break
        try:
            offers.append(await candidates.offer(attempt, candidate, measured))
        except (HopFailed, Diverged) as failure:
            attempt.link.pass_over(candidate, failure)
    if not offers:
        raise HopFailed(f"none of {', '.join(answering)} answered.")
    ranked = await candidates.rank(attempt, offers)
    if attempt.number > 1:
        least = attempt.peers.current(site.name).believed_accuracy + WORTHWHILE
        ranked = [offer for offer in ranked if offer.expected >= least]
    return [offer.candidate for offer in ranked]


def partners_of(attempt: Attempt, ranking: list[str]) -> list[str]:
    """The collaborators that `adapt` first calls to work beside the target."""
    return _adapter(attempt.site).partners(attempt, _collaborators(attempt.site, ranking))


async def adapt(attempt: Attempt, ranking: list[str]) -> AssessedModel:
    """Makes a hop from the best candidate, and tries the next one if that hop fails."""
    site, left = attempt.site, ranking
    if not ranking and attempt.number > 1:
        declined = Record(site.name, 0, declined=True, trust=0.0, trusted=False)
        return AssessedModel(site.model(0), declined)
    if not ranking:
        return await _hop(attempt, [])
    while left:
        try:
            return await _hop(attempt, left)
        except (HopFailed, Diverged) as failure:
            peer = getattr(failure, "peer", "") or left[0]
            attempt.link.pass_over(peer, failure)
            left = [name for name in left if name != peer]
    raise HopFailed(f"no hop from {', '.join(ranking)} could be completed.")


async def _hop(attempt: Attempt, ranking: list[str]) -> AssessedModel:
    site, adapted = attempt.site, None
    if ranking or site.labelled:
        with naming_own_code(site.settings, SOURCE_CODE if site.labelled else HOP_CODE):
            adapted = await _adapter(site).hop(attempt, _collaborators(site, ranking))
    return adapted or await Keep().hop(attempt, [])


def _adapter(site: Site) -> Adapter:
    """The site's adapter: the run's, unless the site has labels or hardly any samples."""
    if site.labelled:
        return Learn()
    return site.adapter if len(site.data.inputs) >= FEWEST_ADAPTED else Keep()


def _collaborators(site: Site, ranking: list[str]) -> list[str]:
    return ranking if site.rule.takes_all else ranking[:1]


def finish(attempt: Attempt, assessed: AssessedModel, ahead: int = 0) -> Record:
    """Measures and stores the attempt's model, and returns its record.

    `ahead` counts the targets that arrived before this one, and adapt at the same time.
    """
    site, peers = attempt.site, attempt.peers
    record = replace(
        assessed.record,
        attempt=attempt.number,
        arrival=peers.arrival(site.name) if attempt.number > 1 else len(peers.arrived()) + ahead,
        considered=_considered(attempt, assessed.record),
        scores=attempt.scores,
        traffic=attempt.traffic(),
    )
    record = consortium.credited(attempt, record)
    record = assessment.measure(site, record, assessed.model, assessed.extras)
    if record.declined:
        return site.store(record, assessed.model)
    profile = assessed.profile or steps_for(site.task).own_profile(site, assessed.model)
    record = site.store(record, assessed.model, profile, assessed.extras)
    log.info(
        "%s from %s: expected %s%s, %s",
        record.domain,
        format_collaborator(record.picked("collaborator", "pool")) or "no one",
        format_expectation(record),
        ", keeps the unadapted model" * record.kept_unadapted,
        format_measured(record),
    )
    return record


def _considered(attempt: Attempt, record: Record) -> dict[str, int]:
    """The candidates that need no second look. After a poor hop, a runner-up may get one."""
    expected = 100 if record.expected_accuracy is None else record.expected_accuracy
    peers, least = attempt.peers, expected / 100 + WORTHWHILE
    return {
        name: peers.current(name).attempt
        for name, offer in attempt.offers.items()
        if offer.expected < least or name == record.collaborator
    }
