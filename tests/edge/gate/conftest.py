import pytest

from tests.support.gate import FLOATING, Edge


@pytest.fixture
def edge():
    edge = Edge()
    edge.see(FLOATING, 10)
    return edge
