import os

import pytest
from hypothesis import Phase, settings

from tests.support.servers import QUICK, mosquitto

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


def pytest_addoption(parser):
    parser.addoption(
        "--quick",
        action="store_true",
        help="Leave out tests that are marked slow, or that start a server or another program.",
    )


def pytest_configure(config):
    os.environ[QUICK] = "1" if config.getoption("--quick") else ""


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--quick"):
        return
    kept, left_out = [], []
    for item in items:
        slow = item.get_closest_marker("slow") or "broker" in item.fixturenames
        (left_out if slow else kept).append(item)
    config.hook.pytest_deselected(items=left_out)
    items[:] = kept


@pytest.fixture
def broker(tmp_path):
    with mosquitto(tmp_path) as server:
        yield server
