"""`jax.jit` for programs whose compilation would cost a small run more than their arithmetic."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.extend.core import get_opaque_trace_state

T = TypeVar("T")
Options = dict[str, object]
# A lower optimisation level, which compiles in half the time. Matrix products come from a library,
# and the loops between them run as fast as at the usual level.
QUICK: Options = {"xla_backend_optimization_level": 1}
# XLA's older emitters compile in half the time again, and suit a program that runs only briefly.
BRIEF = QUICK | {"xla_cpu_use_fusion_emitters": False}
# Eigen in place of YNNPACK. Eigen's sum for a row can depend on where that row is in a matrix.
EIGEN: Options = {"xla_cpu_experimental_ynn_fusion_type": ""}
with jax.core.eval_context():
    _OUTERMOST = get_opaque_trace_state()


def quick_jit(
    on_cpus: Options = QUICK, **options: Any
) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """A decorator like `jax.jit` that compiles with the XLA options `on_cpus` on a CPU backend.

    The other `options` are those of `jax.jit`.
    """

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        usual = jax.jit(function, **options)

        @functools.cache
        def quick() -> Callable[..., T]:
            known = dict(option for option in on_cpus.items() if _is_known(*option))
            return jax.jit(function, **options, compiler_options=known)

        @functools.wraps(function)
        def call(*args: Any, **kwargs: Any) -> T:
            # JAX allows compiler options only on the outermost program.
            nested = get_opaque_trace_state() != _OUTERMOST
            return (usual if nested or jax.default_backend() != "cpu" else quick())(*args, **kwargs)

        return call

    return decorate


def brief_jit(function: Callable[..., T]) -> Callable[..., T]:
    return quick_jit(BRIEF)(function)


@functools.cache
def _is_known(option: str, value: object) -> bool:
    """Whether XLA accepts this compiler option. A later version may have dropped it."""
    try:
        jax.jit(lambda: None, compiler_options={option: value}).lower().compile()
    except RuntimeError:
        return False
    return True
