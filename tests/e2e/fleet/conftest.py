import pytest

from tests.e2e.fleet.hub import Hub


@pytest.fixture
def hub(lab):
    return Hub(lab).start()
