import pytest
from hypothesis import Phase, settings

from tests.support.servers import mosquitto

# Seeded and untimed, so that a busy machine gives the same result as an idle one.
# Shrinking a failure can outlast a test's timeout, which would hide the example.
settings.register_profile(
    "jarwatch",
    derandomize=True,
    deadline=None,
    database=None,
    phases=[Phase.explicit, Phase.generate],
)
settings.load_profile("jarwatch")


@pytest.fixture
def broker(tmp_path):
    with mosquitto(tmp_path) as server:
        yield server
