"""Puts together the adapter that the settings describe."""

from fruda_jax.data.outcomes import outcome_of
from fruda_jax.protocol.hop.adapter import Adapter, WithFallback
from fruda_jax.protocol.hop.adversarial import Dils
from fruda_jax.protocol.hop.local import Local
from fruda_jax.protocol.hop.vote import Vote
from fruda_jax.protocol.methods import Methods


def adapter_for(methods: Methods) -> Adapter:
    """The adapter that the run's targets use."""
    settings, moves = methods.settings, methods.moves
    if settings.adapt.method != "auto":
        return Local(methods)
    adapter: Adapter = Dils(bool(settings.adapt.adversarial_weight), moves)
    if voters := tuple(move for move in moves if move != "dils"):
        adapter = Vote(voters, adapter if "dils" in moves else None)
    # Where the move "unchanged" takes part in the vote, the unadapted model has been weighed
    # already.
    is_weighed = "unchanged" in moves or not outcome_of(methods.task).may_train
    return WithFallback(adapter) if settings.trust.fallback and not is_weighed else adapter
