import pytest

from tests.releases.source import extract_release_1


@pytest.fixture(scope="session")
def release_1(tmp_path_factory):
    return extract_release_1(tmp_path_factory.mktemp("release1"))
