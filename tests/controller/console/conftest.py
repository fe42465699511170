import pytest

from tests.support.browser import chromium
from tests.support.console import console_site, serving


@pytest.fixture
async def served(tmp_path, broker):
    async with serving(console_site(tmp_path, broker.port)) as served:
        yield served


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser
