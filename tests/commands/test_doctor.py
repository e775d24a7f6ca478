import re

import jax
import pytest

from fruda_jax.doctor import checks
from fruda_jax.network.job import Job
from fruda_jax.runtime.errors import UserError
from tests.helpers import command


@pytest.mark.slow
def test_a_sound_machine_passes():
    output = command(module="doctor")
    assert f"jax {jax.__version__}" in output and "process 1: cpu" in output
    assert re.search(r"sync +process 0: [\d.]+ ms with site1", output)
    assert "site1 adapted from site0" in output and output.count("Every check passed.") == 1


@pytest.mark.parametrize(
    ("module", "words"), [("doctor", ["--processes=1"]), ("main", ["--config=rmnist:quick"])]
)
def test_one_process_fails_without_the_gpu_that_it_asked_for(tmp_path, module, words):
    output = command(*words, "--device=0", module=module, status=2, cwd=tmp_path)
    assert "a GPU was asked for, but JAX_PLATFORMS is 'cpu'" in output
    assert not list(tmp_path.iterdir())


def test_wrong_arithmetic_is_named(monkeypatch):
    convolve = jax.lax.conv
    monkeypatch.setattr(jax.lax, "conv", lambda *arguments: 1.1 * convolve(*arguments))
    with pytest.raises(UserError, match="the arithmetic check failed: JAX's convolution differs"):
        checks.run_checks(Job())
