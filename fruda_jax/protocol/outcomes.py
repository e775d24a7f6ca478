"""How each kind of outcome is fitted, adapted and released. All else is the same for all.

`data/outcomes/` has how it is read and predicted, and `metrics.py` how it is scored.
"""

from collections.abc import Awaitable, Callable
from typing import NamedTuple

from fruda_jax.algorithms.alignment.profile import Profile
from fruda_jax.data.domain import Cohort, Task
from fruda_jax.data.outcomes import outcome_of
from fruda_jax.models.network import Model
from fruda_jax.privacy import labelled as noisy_labelled
from fruda_jax.privacy import regression as noisy_regression
from fruda_jax.privacy import unlabelled as noisy_unlabelled
from fruda_jax.privacy.budget import Budget
from fruda_jax.privacy.labelled import Release
from fruda_jax.privacy.packet import Packet
from fruda_jax.protocol import assessment, labelled
from fruda_jax.protocol.assessment import AssessedModel
from fruda_jax.protocol.attempt import Attempt, Offer
from fruda_jax.protocol.hop import closed_form, regression
from fruda_jax.protocol.hop.closed_form import Moves
from fruda_jax.protocol.peers import Peers
from fruda_jax.protocol.site import Site


class Steps(NamedTuple):
    learn: Callable[[Site, Model, Profile | None], AssessedModel]  # at a labelled site
    # The vote calls `offer` and `hop`, with a candidate and the names of the moves.
    offer: Callable[[Attempt, str, Moves], Awaitable[Offer]]
    hop: Callable[[Attempt, str, Moves, AssessedModel | None], Awaitable[AssessedModel]]
    unadapted: Callable[[Site, Peers], AssessedModel]
    own_profile: Callable[[Site, Model], Profile | None]
    # These two make a site's release under noise. A labelled site other than the source is given
    # the source's packet too.
    release_labelled: Callable[[Budget, Cohort, Task, Packet | None], Release]
    release_unlabelled: Callable[[Budget, Cohort, Packet], Release]


STEPS = {
    "classification": Steps(
        labelled.learn,
        closed_form.offer,
        closed_form.hop,
        assessment.unadapted,
        closed_form.own_profile,
        noisy_labelled.release,
        noisy_unlabelled.release,
    ),
    "regression": Steps(
        regression.learn,
        regression.offer,
        regression.hop,
        regression.unadapted,
        regression.own_profile,
        noisy_regression.of_labelled,
        noisy_regression.of_unlabelled,
    ),
}


def steps_for(task: Task) -> Steps:
    return STEPS[outcome_of(task).kind]
