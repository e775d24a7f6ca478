"""`jax.jit` for programs whose compilation would cost a small run more than their arithmetic."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.extend.core import get_opaque_trace_state

T = TypeVar("T")
# Matrix products come from a library, and the loops between them run as fast at this level as at
# the usual one. They compile in half the time.
CPU_OPTIONS = {"xla_backend_optimization_level": 1}
with jax.core.eval_context():
    _OUTERMOST = get_opaque_trace_state()


def quick_jit(**options: Any) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """Takes the options of `jax.jit`."""

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        usual = jax.jit(function, **options)
        quick = jax.jit(function, **options, compiler_options=CPU_OPTIONS)

        @functools.wraps(function)
        def call(*args: Any, **kwargs: Any) -> T:
            # JAX allows compiler options only on the outermost program.
            nested = get_opaque_trace_state() != _OUTERMOST
            return (usual if nested or jax.default_backend() != "cpu" else quick)(*args, **kwargs)

        return call

    return decorate
