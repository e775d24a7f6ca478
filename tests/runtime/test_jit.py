import jax
import numpy as np

from fruda_jax.runtime.jit import quick_jit


@quick_jit(static_argnames="power")
def raised(x, power):
    return x**power


def test_a_quick_program_runs_alone_and_inside_others():
    assert raised(2.0, 3) == 8
    assert jax.grad(raised)(2.0, 3) == 12
    assert jax.jit(lambda x: x + raised(2.0, 3))(1.0) == 9  # nested, though it is given no tracer
    assert jax.eval_shape(lambda: raised(np.ones(4), 2)).shape == (4,)


def test_an_option_that_xla_does_not_know_is_left_out():
    assert quick_jit({"xla_cpu_option_of_the_past": True})(lambda x: 2 * x)(3.0) == 6
