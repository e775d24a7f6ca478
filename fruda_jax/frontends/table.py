"""Rows of numbers, taken as they are. The model scales their columns."""

from fruda_jax.data.domain import Task
from fruda_jax.frontends.frontend import Frontend

FRONTEND = Frontend(lambda shape, _: Task("features", shape, ()))
