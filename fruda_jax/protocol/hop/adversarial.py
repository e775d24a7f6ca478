"""The target's half of DILS, the move that trains the encoder."""

import contextlib
from collections.abc import Sequence

from fruda_jax.models.network import Model
from fruda_jax.network.link import Channel
from fruda_jax.protocol import assessment, inference
from fruda_jax.protocol.assessment import AssessedModel
from fruda_jax.protocol.attempt import Attempt
from fruda_jax.protocol.curves import Curves
from fruda_jax.protocol.hop import epochs, feature_sharing, pacing
from fruda_jax.protocol.hop.adapter import Adapter
from fruda_jax.protocol.hop.sides import TargetSide
from fruda_jax.protocol.site import Site


class Dils(Adapter):
    """Trains the encoder against a lazily synchronised discriminator, and on pseudo-labels."""

    def __init__(self, is_adversarial: bool, moves: tuple[str, ...]) -> None:
        self.needs = frozenset({"hop"} if is_adversarial else ())
        self.unguarded = f"DILS (adapt.moves={','.join(moves)})"

    async def hop(self, attempt: Attempt, collaborators: Sequence[str]) -> AssessedModel | None:
        site, first = attempt.site, collaborators[0]
        partners = self.partners(attempt, collaborators)
        if not (partners or site.settings.refine.enabled):
            return None
        start = await attempt.fetch(first)
        # So that the first pseudo-labels, too, use the site's own batch statistics.
        if site.settings.refine.enabled:
            start = inference.with_own_statistics(site.network, start, site.probe())
        model, curves = await _train(attempt, first, start, partners)
        assessed = assessment.after_training(
            site, attempt.peers, first, start, model, curves, "dils"
        )
        return assessed.credited_to(collaborators)


async def _train(
    attempt: Attempt, collaborator: str, start: Model, partners: list[str]
) -> tuple[Model, Curves]:
    """Trains a copy of the collaborator's encoder, and returns the model and its loss curves.

    With no partners, the training is local.
    """
    site, settings = attempt.site, attempt.site.settings
    teacher = epochs.Teacher(site, attempt.peers, collaborator, start)
    side = TargetSide(site, attempt.number, teacher, start, partners)
    play = (
        feature_sharing.TARGET_ROUNDS.get(settings.sync.method, dils_round)
        if partners
        else dils_round
    )

    async with contextlib.AsyncExitStack() as calls:
        channels = [await calls.enter_async_context(attempt.call(p, "hop")) for p in partners]
        await pacing.resume_target(attempt, side, channels)
        for index, steps in side.stage.chunks(f"{site.name} from {collaborator}", attempt.number):
            side.begin_epoch(steps, index)
            for _ in range(steps // site.methods.game.period):
                await play(site, side, channels)
            side.end_epoch(steps)
            if side.stage.is_over and site.methods.game.objective.moves_collaborator and channels:
                classifier = await channels[0].receive("classifier", start.classifier)
                average = side.trainer.state.average._replace(classifier=classifier)
                side.trainer.state = side.trainer.state._replace(average=average)
            await pacing.after_targets_epoch(attempt, side, channels)
        await pacing.dismiss(channels)
    return inference.settled(site.network, side.trainer.state.average, site.probe()), side.curves


async def dils_round(site: Site, side: TargetSide, channels: list[Channel]) -> None:
    """Takes the p steps of one sync period, and then syncs once with each partner."""
    buffers, codec = side.round(), site.settings.sync.codec
    for channel in channels:
        synced = await channel.mean("discriminator_gradient", buffers[channel.peer], codec)
        side.apply_sync(channel.peer, synced)
