"""The distances that need a trained critic. Both ends of a call run the same function."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from fruda_jax.algorithms.fruda import dils, distances
from fruda_jax.config.schema import Settings
from fruda_jax.data.domain import FEWEST_SAMPLES
from fruda_jax.models.discriminator import Discriminator
from fruda_jax.network.link import Channel
from fruda_jax.protocol.site import Site
from fruda_jax.runtime import seeds

# A critic has few steps, each of which is a message, so it learns fast.
CRITIC_BATCH, CRITIC_RATE = 64, 3e-3
WIDEST_CRITIC = 64  # a wider one ranks the candidates alike, at several times the cost


def needed(settings: Settings) -> bool:
    method = settings.selection.method
    return method == "pad" or (method == "ocs" and settings.selection.distance == "critic")


async def distance(site: Site, channel: Channel, features: np.ndarray) -> float:
    """`features` are this site's own, under the candidate's encoder. The target is the caller."""
    measure = proxy_a_distance if site.settings.selection.method == "pad" else wasserstein
    return await measure(site, channel, features)


async def wasserstein(site: Site, channel: Channel, features: np.ndarray) -> float:
    mean = features.mean(axis=0)
    middle = await channel.mean("feature_mean", mean)
    gap, centred = 2 * (middle - mean), features - middle
    weights = await _train(site, channel, centred, partial(distances.critic_gradient, gap=gap))
    key = seeds.seed_words(site.settings.seed, _ends(channel)[0], "reading")
    critic = _critic(site)
    reading = distances.critic_reading(critic, weights, key, centred, _sign(channel), gap)
    return distances.wasserstein(await channel.mean("critic_reading", reading))


async def proxy_a_distance(site: Site, channel: Channel, features: np.ndarray) -> float:
    """Trained on one half of each node's samples, and tested on the other."""
    halves = features[::2], features[1::2]
    seen, unseen = halves if len(halves[1]) >= FEWEST_SAMPLES else (features, features)
    weights = await _train(site, channel, seen, distances.classifier_gradient)
    critic = _critic(site)
    reading = distances.classifier_error(critic, weights, unseen, _sign(channel))
    return distances.proxy_a_distance(await channel.mean("critic_reading", reading))


def _critic(site: Site) -> Discriminator:
    return Discriminator(min(site.settings.adapt.discriminator_width, WIDEST_CRITIC))


def _ends(channel: Channel) -> tuple[str, str]:
    """The target, and the candidate."""
    return (channel.site, channel.peer) if channel.calling else (channel.peer, channel.site)


def _sign(channel: Channel) -> float:
    return -1.0 if channel.calling else 1.0


async def _train(
    site: Site, channel: Channel, features: np.ndarray, gradient_of: Callable[..., Any]
) -> Any:
    """Both nodes apply the same gradient at every step, so their replicas stay identical."""
    game = site.methods.game._replace(
        discriminator=_critic(site), period=1, rate=CRITIC_RATE, optimiser="adam"
    )
    stage = "critic", *_ends(channel)
    replica = dils.init(game, seeds.seed_words(site.settings.seed, *stage), features.shape[1])
    rng = site.rng(*stage)
    for step in range(site.settings.selection.critic_steps):
        batch = features[rng.integers(len(features), size=CRITIC_BATCH)]
        gradient = gradient_of(
            game.discriminator, replica.weights[0], site.key(*stage, step), batch, _sign(channel)
        )
        mean = await channel.mean("critic_gradient", gradient, site.settings.sync.codec)
        replica = dils.apply_sync(game, replica, mean)
    return replica.weights[0]
