"""What a collaborator does: it answers requests, one to a call. Its own model never changes.

A request picks one of `ANSWERS` and a stored model. All else follows from this site's own
settings, so a caller cannot ask for more than they allow. A guarded site answers from its packet
alone. Calls share no state, but for the snapshots from which a broken hop resumes.
"""

from collections.abc import Awaitable, Callable

from fruda_jax.algorithms.alignment import summaries
from fruda_jax.network.link import Channel, Link
from fruda_jax.network.transport import HopFailed
from fruda_jax.protocol import inference
from fruda_jax.protocol.attempt import REQUEST
from fruda_jax.protocol.curves import naming_own_code
from fruda_jax.protocol.hop import feature_sharing, pacing
from fruda_jax.protocol.hop.sides import CollaboratorSide, Hop, MovingCollaboratorSide
from fruda_jax.protocol.selection.distances import ByCritic
from fruda_jax.protocol.site import Site


async def serve(site: Site, link: Link) -> None:
    """Answers one call after another, for as long as it is left to run."""
    while True:
        await answer(site, await link.accept())


async def answer(site: Site, channel: Channel) -> None:
    try:
        request = await channel.receive("request", REQUEST)
        if site.quiet or request["purpose"] not in ANSWERS or request["model"] not in site.records:
            raise HopFailed(f"'{channel.peer}' asked for what '{site.name}' does not offer.")
        hop = Hop(channel.peer, request["attempt"], site.name)
        with naming_own_code(site.settings):
            await ANSWERS[request["purpose"]](site, channel, hop, request["model"])
    finally:
        await channel.close()


async def _give_model(site: Site, channel: Channel, hop: Hop, number: int) -> None:
    await channel.send("model", site.shared_model(number)._asdict())


async def _give_profile(site: Site, channel: Channel, hop: Hop, number: int) -> None:
    if not (profile := site.shared_profile(number)):
        raise HopFailed(f"'{channel.peer}' asked for a profile, which this run does not use.")
    await channel.send("profile", profile.stored())


async def _give_moments(site: Site, channel: Channel, hop: Hop, number: int) -> None:
    if site.is_guarded or "moments" not in site.rule.distance.needs:
        raise HopFailed(f"'{channel.peer}' asked for moments, which this run does not share.")
    features = inference.infer(site.network, site.model(number), site.probe())[0]
    await channel.send("moments", summaries.moments(features))


async def _train_critic(site: Site, channel: Channel, hop: Hop, number: int) -> None:
    if not isinstance(distance := site.rule.distance, ByCritic):
        raise HopFailed(f"'{channel.peer}' asked for a critic, which this run does not train.")
    features = inference.infer(site.network, site.model(number), site.probe())[0]
    await distance.answer(site, channel, features)


async def _play_hop(site: Site, channel: Channel, hop: Hop, number: int) -> None:
    """Plays the collaborator's half of DILS."""
    settings, moving = site.settings, site.methods.game.objective.moves_collaborator
    if "hop" not in site.adapter.needs:
        raise HopFailed(f"'{channel.peer}' asked for a sync, which this run does not use.")
    kind = MovingCollaboratorSide if moving or settings.sync.method == "fada" else CollaboratorSide
    side = kind(site, hop, site.model(number))
    play = feature_sharing.COLLABORATOR_ROUNDS.get(settings.sync.method, dils_round)
    await pacing.resume_collaborator(side, channel)
    for steps in (left := side.stage.plan[side.stage.done :]):
        side.begin_epoch(steps)
        for _ in range(steps // site.methods.game.period):
            await play(site, side, channel)
        await pacing.after_collaborators_epoch(side, channel)
    if left and moving and isinstance(side, MovingCollaboratorSide):
        await channel.send("classifier", side.retrained_classifier())
    await pacing.await_dismissal(side, channel)


async def dils_round(site: Site, side: CollaboratorSide, channel: Channel) -> None:
    codec = site.settings.sync.codec
    side.apply_sync(await channel.mean("discriminator_gradient", side.round(), codec))


ANSWERS: dict[str, Callable[[Site, Channel, Hop, int], Awaitable[None]]] = {
    "model": _give_model,
    "profile": _give_profile,
    "moments": _give_moments,
    "critic": _train_critic,
    "hop": _play_hop,
}
