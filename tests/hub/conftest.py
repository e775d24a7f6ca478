import pytest

from tests.hub.hubs import Hub


@pytest.fixture
def hub(tmp_path):
    with Hub(tmp_path) as running:
        yield running


@pytest.fixture(scope="module")
def shared_hub(tmp_path_factory):
    """For tests that keep to names of their own, and leave the hub running."""
    with Hub(tmp_path_factory.mktemp("hub")) as running:
        yield running
