"""The target's half of DILS, the move that trains the encoder."""

import contextlib
from typing import NamedTuple

from fruda_jax.models.network import Model
from fruda_jax.network.link import Channel
from fruda_jax.protocol.attempt import Attempt
from fruda_jax.protocol.curves import Curves
from fruda_jax.protocol.hop import epochs, feature_sharing
from fruda_jax.protocol.hop.sides import TargetSide
from fruda_jax.protocol.site import Site
from fruda_jax.runs.progress import track


class Trained(NamedTuple):
    model: Model
    curves: Curves


async def train(attempt: Attempt, collaborator: str, partners: list[str]) -> Trained:
    """The encoder starts as a copy of the collaborator's. With no partners, it is local work."""
    site, peers, settings = attempt.site, attempt.peers, attempt.site.settings
    start, at_source = await attempt.fetch(collaborator), peers.current(collaborator).uncertainty
    teacher = epochs.Teacher(site, peers.origin(collaborator), start, at_source)
    side = TargetSide(site, attempt.number, teacher, start, partners)
    play = (
        feature_sharing.TARGET_ROUNDS.get(settings.sync.method, dils_round)
        if partners
        else dils_round
    )

    async with contextlib.AsyncExitStack() as calls:
        channels = [await calls.enter_async_context(attempt.call(p, "hop")) for p in partners]
        for index, steps in track(f"{site.name} from {collaborator}", epochs.plan(site)):
            side.begin_epoch(steps, index)
            for _ in range(steps // site.methods.game.period):
                await play(site, side, channels)
            side.end_epoch(steps)
        model = side.state.average
        if site.methods.game.objective.moves_collaborator and channels:
            (channel,) = channels
            model = model._replace(classifier=await channel.receive("classifier", start.classifier))
    return Trained(model, side.curves)


async def dils_round(site: Site, side: TargetSide, channels: list[Channel]) -> None:
    """p steps, then one sync with each partner."""
    buffers, codec = side.round(), site.settings.sync.codec
    for channel in channels:
        synced = await channel.mean("discriminator_gradient", buffers[channel.peer], codec)
        side.apply_sync(channel.peer, synced)
