"""What a label is: a class, a number, or an event by a horizon.

outcome    the interface: how labels are read, described and predicted
censoring  the Kaplan-Meier curve, and inverse probability of censoring weights

How each outcome is fitted and scored is in `protocol/outcomes.py`, a layer above.
"""

from fruda_jax.data.domain import Task
from fruda_jax.data.outcomes.classes import Classes
from fruda_jax.data.outcomes.horizon import Horizon
from fruda_jax.data.outcomes.numbers import Numbers
from fruda_jax.data.outcomes.outcome import Outcome

__all__ = ["Classes", "Horizon", "Numbers", "Outcome", "outcome_of"]


def outcome_of(task: Task) -> Outcome:
    if "follow_up" in task.preprocessing:
        return Horizon(task)
    return Numbers(task) if task.is_regression else Classes(task)
