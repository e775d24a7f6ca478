"""The interface of a hop, and the adapters that train nothing on unlabelled samples."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from fruda_jax.algorithms.estimation import estimates, indicators
from fruda_jax.protocol import assessment, inference
from fruda_jax.protocol.assessment import AssessedModel
from fruda_jax.protocol.attempt import Attempt, Offer
from fruda_jax.protocol.outcomes import steps_for


class Adapter(ABC):
    """A way to make a hop from a collaborator's model to the target's."""

    # What it asks of a collaborator beside the model, as purposes of `collaborator.ANSWERS`.
    needs: frozenset[str] = frozenset()
    unguarded = ""  # why a site that uses it has no guarantee of privacy, if it has none

    async def offer(self, attempt: Attempt, candidate: str) -> Offer:
        """What a hop from the candidate promises, judged by its model's predictions here."""
        site, peers, model = attempt.site, attempt.peers, await attempt.fetch(candidate)
        predictions = inference.probabilities(site.network, model, site.probe())
        assessment.require_finite_score(site, float(predictions.sum()))
        seen = indicators.of_unadapted(predictions, assessment.prior_of(peers, candidate))
        expected = estimates.after_training(estimates.expected(seen).accuracy)
        expected *= peers.current(candidate).believed_accuracy
        return Offer(candidate, expected, indicators.predicted_prior(predictions))

    def partners(self, attempt: Attempt, collaborators: Sequence[str]) -> list[str]:
        """The collaborators that work beside the target for the whole hop."""
        may_sync = "hop" in self.needs and not (attempt.site.quiet or attempt.is_alone)
        return list(collaborators) if may_sync else []

    @abstractmethod
    async def hop(self, attempt: Attempt, collaborators: Sequence[str]) -> AssessedModel | None:
        """The target's new model, which starts from the first collaborator's.

        It is None if the hop needs a peer that this site cannot or may not call.
        """


class Keep(Adapter):
    """Keeps the source's model as it is."""

    async def hop(self, attempt: Attempt, collaborators: Sequence[str]) -> AssessedModel:
        return steps_for(attempt.site.task).unadapted(attempt.site, attempt.peers)


class Learn(Adapter):
    """Fits a model to the labels of a labelled site other than the source.

    The collaborator's profile keeps the classes that the site lacks.
    """

    needs = frozenset({"profile"})

    async def hop(self, attempt: Attempt, collaborators: Sequence[str]) -> AssessedModel:
        site, first = attempt.site, (collaborators or [attempt.site.source])[0]
        earlier = await attempt.profile(first) if collaborators and not attempt.is_alone else None
        learnt = steps_for(site.task).learn(site, await attempt.fetch(first), earlier)
        return learnt.credited_to([first])


class WithFallback(Adapter):
    """Wraps an adapter, and keeps the unadapted model if its expected accuracy is higher."""

    def __init__(self, inner: Adapter) -> None:
        self._inner, self.needs, self.unguarded = inner, inner.needs, inner.unguarded

    async def offer(self, attempt: Attempt, candidate: str) -> Offer:
        return await self._inner.offer(attempt, candidate)

    async def hop(self, attempt: Attempt, collaborators: Sequence[str]) -> AssessedModel | None:
        adapted = await self._inner.hop(attempt, collaborators)
        return adapted and assessment.or_unadapted(attempt.site, attempt.peers, adapted)
