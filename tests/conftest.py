import pytest
from hypothesis import settings

from tests.support.servers import mosquitto

# Seeded and untimed, so that a busy machine gives the same result as an idle one.
settings.register_profile("jarwatch", derandomize=True, deadline=None, database=None)
settings.load_profile("jarwatch")


@pytest.fixture
def broker(tmp_path):
    with mosquitto(tmp_path) as server:
        yield server
