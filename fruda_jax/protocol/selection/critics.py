"""The distances that need a trained critic. Both ends of a call run the same function."""

from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from fruda_jax.algorithms.fruda import dils, distances
from fruda_jax.data.domain import FEWEST_SAMPLES
from fruda_jax.models.discriminator import Discriminator
from fruda_jax.network.link import Channel
from fruda_jax.protocol.site import Site
from fruda_jax.runtime import seeds

# A critic has few steps, each of which is a message, so it learns fast.
CRITIC_BATCH, CRITIC_RATE = 64, 3e-3
WIDEST_CRITIC = 64  # a wider one ranks the candidates alike, at several times the cost


Trained = distances.Wasserstein | distances.ProxyA
# Trains a critic on this site's own features under the candidate's encoder. The target is the
# caller.
Train = Callable[[Site, Channel, np.ndarray], Awaitable[Trained]]


async def wasserstein(site: Site, channel: Channel, features: np.ndarray) -> Trained:
    mean = features.mean(axis=0)
    middle = await channel.mean("feature_mean", mean)
    gap, centred = 2 * (middle - mean), features - middle
    weights = await _train(site, channel, centred, partial(distances.critic_gradient, gap=gap))
    key = seeds.seed_words(site.settings.seed, _ends(channel)[0], "reading")
    return await _read(channel, distances.Wasserstein(_critic(site), weights, key, centred, gap))


async def proxy_a_distance(site: Site, channel: Channel, features: np.ndarray) -> Trained:
    """Trains the domain classifier of the proxy A-distance.

    It is trained on one half of each node's samples, and tested on the other.
    """
    halves = features[::2], features[1::2]
    seen, unseen = halves if len(halves[1]) >= FEWEST_SAMPLES else (features, features)
    weights = await _train(site, channel, seen, distances.classifier_gradient)
    return await _read(channel, distances.ProxyA(_critic(site), weights, unseen))


async def _read(channel: Channel, trained: Trained) -> Trained:
    """Passes the candidate's reading of the trained critic to the target.

    Only that reading is sent. The target takes its own when it scores all the candidates.
    """
    if not channel.calling:
        await channel.send("critic_reading", {"own": distances.candidates_reading(trained)})
        return trained
    like = {"own": jax.eval_shape(distances.candidates_reading, trained)}
    return trained.replace(theirs=(await channel.receive("critic_reading", like))["own"])


def _critic(site: Site) -> Discriminator:
    return Discriminator(min(site.settings.adapt.discriminator_width, WIDEST_CRITIC))


def _ends(channel: Channel) -> tuple[str, str]:
    """The names of the target and of the candidate, in that order."""
    return (channel.site, channel.peer) if channel.calling else (channel.peer, channel.site)


def _sign(channel: Channel) -> float:
    return distances.TARGET if channel.calling else distances.CANDIDATE


async def _train(
    site: Site, channel: Channel, features: np.ndarray, gradient_of: Callable[..., Any]
) -> Any:
    """Trains the critic together with the peer, and returns its weights.

    Both nodes apply the same gradient at every step, so their replicas stay identical.
    """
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
