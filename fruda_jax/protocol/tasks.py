"""The steps that differ between classes and numbers. All else is the same for both."""

from collections.abc import Awaitable, Callable
from typing import NamedTuple

from fruda_jax.algorithms.alignment.profile import Profile
from fruda_jax.data.domain import Task
from fruda_jax.models.network import Model
from fruda_jax.protocol import assessment, labelled
from fruda_jax.protocol.assessment import AssessedModel
from fruda_jax.protocol.attempt import Attempt, Offer
from fruda_jax.protocol.hop import closed_form, regression
from fruda_jax.protocol.hop.closed_form import Moves
from fruda_jax.protocol.peers import Peers
from fruda_jax.protocol.site import Site


class Steps(NamedTuple):
    learn: Callable[[Site, Model, Profile | None], AssessedModel]  # at a labelled site
    # These two are the vote's, and take a candidate and the names of the moves.
    offer: Callable[[Attempt, str, Moves], Awaitable[Offer]]
    hop: Callable[[Attempt, str, Moves, AssessedModel | None], Awaitable[AssessedModel]]
    unadapted: Callable[[Site, Peers], AssessedModel]
    own_profile: Callable[[Site, Model], Profile | None]


CLASSIFICATION = Steps(
    labelled.learn,
    closed_form.offer,
    closed_form.hop,
    assessment.unadapted,
    closed_form.own_profile,
)
REGRESSION = Steps(
    regression.learn,
    regression.offer,
    regression.hop,
    regression.unadapted,
    regression.own_profile,
)


def steps_for(task: Task) -> Steps:
    return REGRESSION if task.is_regression else CLASSIFICATION
