"""What a target does: it tries the source's model, chooses a collaborator, and adapts from it.

`greet` and `arrive` are the whole of it. Each stores its attempt, and returns its record.
"""

import contextlib
import logging

from fruda_jax.algorithms import distances
from fruda_jax.models.network import Model
from fruda_jax.network.link import Channel, Diverged, Link
from fruda_jax.network.transport import HopFailed
from fruda_jax.protocol import assessment, baselines, critics, inference, lessons, selection
from fruda_jax.protocol.assessment import Verdict
from fruda_jax.protocol.attempt import Attempt
from fruda_jax.protocol.board import Board
from fruda_jax.protocol.sides import TargetSide
from fruda_jax.protocol.site import Site
from fruda_jax.runs.progress import track
from fruda_jax.runs.records import Record
from fruda_jax.runs.results import format_percent

FEWEST_ADAPTED = 4  # samples; a smaller site keeps the unadapted model
log = logging.getLogger("fruda_jax")


async def greet(site: Site, link: Link, giver: str | None = None) -> Record:
    """Attempt 0. Any site that is not quiet can be the giver of the source's model."""
    attempt = Attempt(site, link, Board(site.source, bar_untrusted=False))
    return first_look(attempt, await attempt.fetch(giver or site.source))


async def arrive(site: Site, link: Link, board: Board, shortlist: list[str]) -> Record:
    """The site's next attempt. If every candidate fails, it raises HopFailed and stores nothing."""
    attempt = Attempt(site, link, board)
    ranking = await choose(attempt, shortlist)
    return finish(attempt, await adapt(attempt, ranking))


async def arrive_alone(site: Site, link: Link, board: Board) -> Record:
    """With no one to call, it adapts the source's model by local work."""
    attempt = Attempt(site, link, board)
    return finish(attempt, await _hop(attempt, [site.source], []))


def first_look(attempt: Attempt, model: Model) -> Record:
    """Tries the source's model as it is."""
    site = attempt.site
    record = Record(site.name, 0, received=[site.source], traffic=attempt.traffic())
    return site.store(assessment.introduce(site, record, model), model, {})


async def choose(attempt: Attempt, shortlist: list[str]) -> list[str]:
    """The candidates that answered, best first. The model of the first is at hand."""
    site = attempt.site
    if len(site.data.inputs) < FEWEST_ADAPTED:
        return []
    if len(shortlist) < 2 or site.settings.selection.method == "multi":
        for candidate in shortlist[:1]:
            await attempt.fetch(candidate)
        return shortlist
    offers = []
    for candidate in shortlist:
        try:
            offers.append(await _offer(attempt, candidate))
        except (HopFailed, Diverged) as failure:
            attempt.link.pass_over(candidate, failure)
    if not offers:
        raise HopFailed(f"none of {', '.join(shortlist)} answered.")
    ranking, attempt.scores = selection.rank(site, attempt.board, offers)
    return ranking


async def _offer(attempt: Attempt, candidate: str) -> selection.Offer:
    """Both nodes embed their own data with the candidate's encoder."""
    site, model = attempt.site, await attempt.fetch(candidate)
    features = inference.infer(site.network, model, site.probe())[0]
    if critics.needed(site.settings) and not site.quiet:
        async with attempt.call(candidate, "critic") as channel:
            distance = await critics.distance(site, channel, features)
    else:
        own = distances.moments(features)
        async with attempt.call(candidate, "moments") as channel:
            distance = float(distances.bures(await channel.receive("moments", like=own), own))
    selection.require_finite(site, distance)
    return selection.Offer(candidate, model, distance)


def collaborators_of(site: Site, ranking: list[str]) -> list[str]:
    return ranking if site.settings.selection.method == "multi" else ranking[:1]


def partners_of(site: Site, ranking: list[str]) -> list[str]:
    """Those that `adapt` calls first. Without the adversarial term, a hop is local work."""
    local = site.quiet or not site.settings.adapt.adversarial_weight
    return [] if local else collaborators_of(site, ranking)


async def adapt(attempt: Attempt, ranking: list[str]) -> Verdict:
    """A hop from the best candidate that sees it through."""
    site, left = attempt.site, ranking
    if not ranking:
        return assessment.conclude_unadapted(site)
    while left:
        try:
            return await _hop(attempt, collaborators_of(site, left), partners_of(site, left))
        except (HopFailed, Diverged) as failure:
            peer = getattr(failure, "peer", "") or left[0]
            attempt.link.pass_over(peer, failure)
            left = [name for name in left if name != peer]
    raise HopFailed(f"no hop from {', '.join(ranking)} came to an end.")


async def _hop(attempt: Attempt, collaborators: list[str], partners: list[str]) -> Verdict:
    """DILS. The target's encoder starts as a copy of the first collaborator's."""
    site, board, settings = attempt.site, attempt.board, attempt.site.settings
    if len(site.data.inputs) < FEWEST_ADAPTED or not (partners or settings.refine.enabled):
        return assessment.conclude_unadapted(site)  # too little to learn from, or no loss
    start, first = await attempt.fetch(collaborators[0]), board.current(collaborators[0])
    teacher = lessons.Teacher(site, board.current(board.source), start, first.uncertainty)
    side = TargetSide(site, attempt.number, teacher, start, partners)
    play = baselines.TARGET_ROUNDS.get(settings.sync.method, dils_round) if partners else dils_round

    async with contextlib.AsyncExitStack() as calls:
        channels = [await calls.enter_async_context(attempt.call(p, "hop")) for p in partners]
        plan = lessons.plan(site, settings.adapt.steps)
        for index, steps in track(f"{site.name} from {collaborators[0]}", plan):
            side.begin_lesson(steps, index / len(plan))
            if settings.adapt.match_classes and settings.refine.enabled:
                for channel in channels:
                    await channel.send("class_mix", side.class_mix())
            for _ in range(steps // site.methods.game.period):
                await play(site, side, channels)
            side.end_lesson(steps)
        model = side.learner.average
        if site.methods.game.objective.moves_collaborator and channels:
            (channel,) = channels
            model = model._replace(classifier=await channel.receive("classifier", start.classifier))
    return assessment.conclude(site, board, collaborators, side, start, model)


async def dils_round(site: Site, side: TargetSide, channels: list[Channel]) -> None:
    """p steps, then one sync with each partner."""
    buffers, codec = side.round(), site.settings.sync.codec
    for channel in channels:
        synced = await channel.mean("discriminator_gradient", buffers[channel.peer], codec)
        side.apply_sync(channel.peer, synced)


def finish(attempt: Attempt, verdict: Verdict) -> Record:
    site = attempt.site
    record = Record(
        site.name,
        attempt.number,
        received=list(attempt.received),
        scores=attempt.scores,
        traffic=attempt.traffic(),
        **verdict.findings,
    )
    record = assessment.measure(site, record, verdict.model)
    record = site.store(record, verdict.model, attempt.received)
    log.info(
        "%s from %s: trust %.2f%s, accuracy %s",
        record.domain,
        record.collaborator or "no one",
        record.trust,
        ", keeps the unadapted model" * record.kept_unadapted,
        format_percent(record.accuracy),
    )
    return record
