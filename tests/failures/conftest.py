from random import Random

import pytest


@pytest.fixture
def draw(request):
    """A random generator, seeded by the test's name and parameters."""
    return Random(request.node.name)
