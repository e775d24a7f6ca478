"""The ways to measure how far a candidate lies from the target."""

from abc import ABC, abstractmethod

import jax
import numpy as np

from fruda_jax.algorithms.alignment import summaries
from fruda_jax.algorithms.fruda.distances import Bures, Evidence, Summaries
from fruda_jax.network.link import Channel
from fruda_jax.protocol import inference
from fruda_jax.protocol.attempt import Attempt
from fruda_jax.protocol.selection import critics
from fruda_jax.protocol.site import Site


class Distance(ABC):
    """A distance between the target's features and a candidate's."""

    # What it asks of a candidate, as purposes of `collaborator.ANSWERS`.
    needs: frozenset[str] = frozenset()
    setting = ""  # the setting that chooses this distance, if it trains a critic

    @abstractmethod
    async def gather(self, attempt: Attempt, candidate: str) -> Evidence:
        """Gathers all that the distance is computed from, with whatever messages that takes."""


class BySummaries(Distance):
    """The distance between the posted summaries, or 0 if either site has none.

    It costs no message.
    """

    async def gather(self, attempt: Attempt, candidate: str) -> Evidence:
        peers, name = attempt.peers, attempt.site.name
        if peers.quiet(name) or peers.quiet(candidate):
            return Summaries(np.zeros(1))
        return Summaries(peers.summary(candidate) - peers.summary(name))


class ByMoments(Distance):
    """The Bures distance, from one message."""

    needs = frozenset({"moments"})

    async def gather(self, attempt: Attempt, candidate: str) -> Evidence:
        features = await _own_features(attempt, candidate)
        if attempt.peers.current(candidate).noise:  # under noise it gives only its summary
            return Summaries(attempt.peers.summary(candidate) - summaries.summary(features))
        # Projected here, since XLA can miscompile a product with a constant matrix under vmap.
        features = summaries.projected(features)
        like = jax.eval_shape(summaries.moments, features)
        async with attempt.call(candidate, "moments") as channel:
            return Bures(features, await channel.receive("moments", like))


class ByCritic(ByMoments):
    """A distance from a trained critic: the paper's Wasserstein distance or proxy A-distance.

    A quiet site sends no gradient, and uses the moments instead.
    """

    needs = frozenset({"critic", "moments"})

    def __init__(self, train: critics.Train, setting: str) -> None:
        self._train, self.setting = train, setting

    async def gather(self, attempt: Attempt, candidate: str) -> Evidence:
        if attempt.site.quiet:
            return await super().gather(attempt, candidate)
        features = await _own_features(attempt, candidate)
        async with attempt.call(candidate, "critic") as channel:
            return await self._train(attempt.site, channel, features)

    async def answer(self, site: Site, channel: Channel, features: np.ndarray) -> None:
        """Plays the candidate's half of the critic's training."""
        await self._train(site, channel, features)


async def _own_features(attempt: Attempt, candidate: str) -> np.ndarray:
    """The target's features under the candidate's encoder, which both nodes use on their data."""
    site, model = attempt.site, await attempt.fetch(candidate)
    return inference.features_on_arrival(site.network, model, site.probe(), site.task.shape)


SUMMARIES, BURES = BySummaries(), ByMoments()
WASSERSTEIN = ByCritic(critics.wasserstein, "selection.distance=critic")
PROXY_A = ByCritic(critics.proxy_a_distance, "selection.method=pad")
