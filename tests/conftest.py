import os
from pathlib import Path

import numpy as np
import pytest

# Before JAX is imported. The tests compare bits, and start many processes at once.
os.environ["JAX_PLATFORMS"] = "cpu"

import jax

from fruda_jax.models.pretrained import WEIGHTS, Checkpoint
from fruda_jax.privacy import budget
from fruda_jax.runtime.compile_cache import keep_compiled_programs, make_room_for_programs
from fruda_jax.runtime.errors import UserError

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def shared_data():
    """shared_data("mnist") is that data set's path; the test is skipped where it is absent."""

    def find(name):
        path = SHARED_DATA / name
        if not path.exists():
            pytest.skip(f"../shared/data/{name} is absent")
        return path

    return find


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory, pytestconfig):
    """Data is cached for one run. Compiled programs are shared by the workers and later runs."""
    folder = Path(os.environ.get("FRUDA_TEST_CACHE") or tmp_path_factory.mktemp("cache"))
    os.environ["FRUDA_CACHE"] = str(folder)
    if not (folder / "compiled").exists():
        (folder / "compiled").symlink_to(pytestconfig.cache.mkdir("compiled"))
    keep_compiled_programs()  # so that the commands which tests start reuse them
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


@pytest.fixture(scope="module", autouse=True)
def room_for_programs():
    """A run makes room by itself, but many tests compile programs without one."""
    make_room_for_programs()


@pytest.fixture(scope="session")
def resnet():
    """The weights of ResNet-18. The test is skipped where they cannot be had."""
    try:
        return Checkpoint("timm/resnet18.a1_in1k", "").file(WEIGHTS)
    except UserError as error:
        pytest.skip(str(error))


@pytest.fixture
def seeded_noise(monkeypatch):
    """For tests of accuracy, which must not fail by chance. The scale is still OpenDP's own."""
    rng = np.random.default_rng(0)

    def noised(mechanism, steps):
        return steps + rng.normal(size=len(steps)) / np.sqrt(2 * mechanism.map(1.0))

    monkeypatch.setattr(budget, "_noised", noised)
    monkeypatch.setattr(budget, "_random", lambda: rng)


def pytest_addoption(parser):
    parser.addoption("--all", action="store_true", help="also run the tests that are marked slow")


def pytest_report_header(config):
    return [] if config.getoption("--all") else ["The slow tests are left out. --all runs them."]


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--all"):
        config.hook.pytest_deselected(items=[i for i in items if i.get_closest_marker("slow")])
        items[:] = [item for item in items if not item.get_closest_marker("slow")]
