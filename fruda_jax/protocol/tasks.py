"""The steps that differ between classes and numbers. All else is the same for both."""

from collections.abc import Awaitable, Callable
from typing import NamedTuple

from fruda_jax.algorithms.profile import Profile
from fruda_jax.data.domain import Task
from fruda_jax.models.network import Model
from fruda_jax.protocol import assessment, closed_form, labelled, regression
from fruda_jax.protocol.assessment import Verdict
from fruda_jax.protocol.attempt import Attempt, Offer
from fruda_jax.protocol.board import Board
from fruda_jax.protocol.pupil import Pupil
from fruda_jax.protocol.site import Site
from fruda_jax.protocol.teaching import ClassPupil
from fruda_jax.protocol.teaching_numbers import NumberPupil


class Steps(NamedTuple):
    learn: Callable[[Site, Model, Profile | None], Verdict]  # at a labelled site
    offer: Callable[[Attempt, str], Awaitable[Offer]]  # what a hop from a candidate promises
    hop: Callable[[Attempt, str, Verdict | None], Awaitable[Verdict]]  # in closed form
    unadapted: Callable[[Site, Board], Verdict]
    own_profile: Callable[[Site, Model], Profile | None]
    pupil: type[Pupil]


CLASSIFICATION = Steps(
    labelled.learn,
    closed_form.offer,
    closed_form.hop,
    assessment.unadapted,
    closed_form.own_profile,
    ClassPupil,
)
REGRESSION = Steps(
    regression.learn,
    regression.offer,
    regression.hop,
    regression.unadapted,
    regression.own_profile,
    NumberPupil,
)


def steps_for(task: Task) -> Steps:
    return REGRESSION if task.is_regression else CLASSIFICATION
