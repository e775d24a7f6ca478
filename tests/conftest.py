import os
from pathlib import Path

import pytest

# Before JAX is imported. The tests compare bits, and start many processes at once.
os.environ["JAX_PLATFORMS"] = "cpu"

from fruda_jax.compilation import keep_compiled_programs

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
def private_cache(tmp_path_factory):
    os.environ["FRUDA_CACHE"] = os.environ.get("FRUDA_TEST_CACHE") or str(
        tmp_path_factory.mktemp("cache")
    )
    keep_compiled_programs()  # so that the commands which tests start reuse them
