"""The widest readings that a source passes on. The battery is four 12 V jars of 24 Ah."""

import math

import pytest

from jarwatch_edge.sources.base import Point, PointKind
from jarwatch_edge.sources.bounds import Bounds
from tests.support.frames import make_spec


@pytest.mark.parametrize(
    ("kind", "highest"),
    [("jar_v", 144), ("voltage_v", 144), ("current_a", 720), ("jar_c", 300), ("ambient_c", 300)],
)
def test_a_reading_is_possible_up_to_its_bound_with_either_sign(kind, highest):
    bounds, point = Bounds(make_spec()), Point(PointKind(kind))
    assert [bounds.problem(point, value) for value in (highest, -highest)] == [None, None]
    for value in (highest + 0.1, -highest - 0.1, math.inf, math.nan):
        assert bounds.problem(point, value).endswith(f"for {kind}, which is impossible")
