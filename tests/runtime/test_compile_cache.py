import subprocess
import sys

import jax
import numpy as np
import pytest

import fruda_jax
from fruda_jax.runtime import compile_cache

on_linux = pytest.mark.skipif(not compile_cache._MAPS.exists(), reason="the limit is Linux's")

# Prints the mappings in use: at first, with 40 programs, and after each try to make room.
CROWDING = """
import pathlib, sys, jax, numpy as np
from fruda_jax.runtime import compile_cache

def count():
    print(used := len(compile_cache._MAPS.read_bytes().splitlines()))
    return used

sine = jax.jit(jax.numpy.sin)
sine(0.0), count()
for size in range(1, 41):
    sine(np.zeros(size))
loaded = count()
compile_cache._MAP_LIMIT = pathlib.Path(sys.argv[1])
for limit in 2 * loaded + 100, 2 * loaded - 100:
    compile_cache._MAP_LIMIT.write_text(str(limit))
    compile_cache.make_room_for_programs(), count()
assert sine(0.0) == 0
"""


@pytest.fixture
def limit(tmp_path, monkeypatch):
    """limit(n) makes the kernel seem to allow n mappings."""
    monkeypatch.setattr(compile_cache, "_MAP_LIMIT", tmp_path / "limit")
    return lambda count: (tmp_path / "limit").write_text(f"{count}\n")


@on_linux
@pytest.mark.slow
def test_programs_are_unloaded_once_half_of_the_mappings_are_used(tmp_path):
    output = subprocess.check_output([sys.executable, "-c", CROWDING, tmp_path / "limit"])
    at_first, loaded, below_half, above_half = map(int, output.split())
    assert min(loaded, below_half) >= at_first + 40
    assert above_half <= loaded - 40


@on_linux
def test_runs_and_exchanges_by_file_make_room_first(tmp_path, limit, monkeypatch):
    cleared = []
    monkeypatch.setattr(jax, "clear_caches", lambda: cleared.append(True))
    limit(1)
    X = np.random.default_rng(0).normal(size=(200, 4))
    y = (X[:, 0] + X[:, 1] > 0).astype(int)
    fruda_jax.SiteAdapter().fit(X, y, targets=X + 0.1)
    assert len(cleared) == 1
    fruda_jax.share_model(tmp_path / "lab", tmp_path / "lab.json", data=(X, y), site="lab")
    assert len(cleared) == 2


def test_nothing_is_cleared_where_the_system_states_no_limit(limit, monkeypatch):
    monkeypatch.setattr(jax, "clear_caches", lambda: pytest.fail("the caches were cleared"))
    compile_cache.make_room_for_programs()
