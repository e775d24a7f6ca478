"""One step of each traffic baseline. Both send per-sample features, and run only when named."""

from typing import Any

import jax
import numpy as np

from fruda_jax.algorithms.fruda import fada
from fruda_jax.network.link import Channel
from fruda_jax.protocol.hop.sides import TargetSide
from fruda_jax.protocol.site import Site


async def _receive_features(site: Site, side: TargetSide, channel: Channel) -> np.ndarray:
    shape = site.settings.adapt.batch, len(side.trainer.state.model.classifier["kernel"])
    return np.asarray(await channel.receive("features", jax.ShapeDtypeStruct(shape, np.float32)))


def _target_gradient(site: Site, side: TargetSide, partner: str, shared: np.ndarray) -> jax.Array:
    key, (samples, labels) = side.next_batches()
    side.trainer.state, side.replicas[partner], gradient, info = fada.target_gradient(
        site.methods.game,
        site.methods.hop,
        side.trainer.state,
        side.replicas[partner],
        key,
        (samples[0], labels[0]),
        shared,
    )
    side.infos.append(info)
    return gradient


async def features_at_collaborator(site: Site, side: Any, channel: Channel) -> None:
    """Sends a batch of the collaborator's features. The target does the rest of the step."""
    _, features = side.next_batches()
    await channel.send("features", features[0])


async def features_at_target(site: Site, side: TargetSide, channels: list[Channel]) -> None:
    (channel,) = channels
    shared = await _receive_features(site, side, channel)
    gradient = _target_gradient(site, side, channel.peer, shared)
    side.trainer.state = fada.descend(site.methods.hop, side.trainer.state, gradient)


async def fada_at_collaborator(site: Site, side: Any, channel: Channel) -> None:
    """The collaborator's half of a step of FADA*.

    Both nodes train the encoder, and average its gradient at every step.
    """
    recipe, (key, (samples, labels)) = site.methods.hop, side.next_batches()
    features = fada.collaborator_features(recipe, side.trainer.state, key, samples[0])
    await channel.send("features", features)
    pull = await channel.receive("feature_gradient", like=features)
    side.trainer.state, gradient = fada.collaborator_gradient(
        recipe, side.trainer.state, key, (samples[0], labels[0]), pull
    )
    mean = await channel.mean("encoder_gradient", gradient)
    side.trainer.state = fada.descend(recipe, side.trainer.state, mean)


async def fada_at_target(site: Site, side: TargetSide, channels: list[Channel]) -> None:
    (channel,) = channels
    shared = await _receive_features(site, side, channel)
    replica, classifier = side.replicas[channel.peer], side.trainer.state.model.classifier
    pull = fada.feature_gradient(site.methods.game, replica, classifier, shared)
    await channel.send("feature_gradient", pull)
    gradient = _target_gradient(site, side, channel.peer, shared)
    mean = await channel.mean("encoder_gradient", gradient)
    side.trainer.state = fada.descend(site.methods.hop, side.trainer.state, mean)


TARGET_ROUNDS = {"features": features_at_target, "fada": fada_at_target}
COLLABORATOR_ROUNDS = {"features": features_at_collaborator, "fada": fada_at_collaborator}
