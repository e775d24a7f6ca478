"""The adapter of tables and embeddings, whose moves need only a model and a profile."""

from collections.abc import Sequence

from fruda_jax.protocol.assessment import AssessedModel
from fruda_jax.protocol.attempt import Attempt, Offer
from fruda_jax.protocol.hop.adapter import Adapter
from fruda_jax.protocol.outcomes import steps_for


class Vote(Adapter):
    """The adapter that combines the named moves in closed form.

    An adapter that trains the encoder may go `first`, since it changes the features that the moves
    work on.
    """

    def __init__(self, moves: tuple[str, ...], first: Adapter | None = None) -> None:
        self._moves, self._first = moves, first
        self.needs = frozenset({"profile", *(first.needs if first else ())})
        self.unguarded = first.unguarded if first else ""

    async def offer(self, attempt: Attempt, candidate: str) -> Offer:
        voted = await steps_for(attempt.site.task).offer(attempt, candidate, self._moves)
        if attempt.site.network.has_closed_form:
            return voted
        # The vote's estimate was fitted to columns, and does not hold for a trained encoder.
        return (await super().offer(attempt, candidate))._replace(proposal=voted.proposal)

    async def hop(self, attempt: Attempt, collaborators: Sequence[str]) -> AssessedModel | None:
        trained = await self._first.hop(attempt, collaborators) if self._first else None
        if attempt.is_alone:
            return trained
        hop = steps_for(attempt.site.task).hop
        return (await hop(attempt, collaborators[0], self._moves, trained)).credited_to(
            collaborators
        )
