import pytest

from jarwatch_schemas.messages import Stage
from tests.support.gate import FLOATING, LOADED, Edge

FLOAT_V = pytest.approx(2.27 * 24)


def test_with_no_controller_it_floats_for_the_temperature(edge):
    edge.see(FLOATING, jar_c=35.0)
    assert edge.demand == (Stage.FLOAT, pytest.approx(2.24 * 24), 2.4)


@pytest.mark.parametrize(
    ("stage", "expected"),
    [(Stage.BULK, (57.6, 2.4)), (Stage.FLOAT, (54.48, 2.4)), (Stage.TRICKLE, (54.48, 0.24))],
)
def test_a_setpoint_is_clamped_to_its_stage(edge, stage, expected):
    edge.set(stage, 99.0, 99.0)
    assert edge.demand[1:] == pytest.approx(expected)


@pytest.mark.failure(15)
@pytest.mark.parametrize("lease_s", [30, 1e6])
def test_a_lease_ends_in_float(edge, lease_s):
    edge.set(lease_s=lease_s)
    assert edge.see(FLOATING, 29).stage is Stage.BULK
    assert edge.see(FLOATING).voltage_v == FLOAT_V


def test_heat_stops_the_charge_whatever_is_asked(edge):
    edge.see(FLOATING, 12, jar_c=46.0)
    edge.set()
    assert (edge.demand.stage, edge.demand.current_a) == (Stage.OFF, 0.0)
    assert edge.see(FLOATING, jar_c=41.0).stage is Stage.OFF
    assert edge.see(FLOATING, jar_c=39.0).stage is Stage.BULK


@pytest.mark.parametrize("unread", [[None] * 4, [13.0, None, 13.0, 13.0]])
def test_a_low_jar_keeps_its_trickle_until_it_is_read_again(unread):
    edge = Edge()
    assert edge.see(FLOATING, 5, jar_v=[13.0, 10.4, 13.0, 13.0]).current_a == 0.24
    assert edge.see(FLOATING, 60, jar_v=unread, voltage_v=None).current_a == 0.24
    assert edge.see(FLOATING, 5, jar_v=[13.0] * 4).current_a == 2.4
    assert edge.see(FLOATING, 5, jar_v=unread, voltage_v=None).current_a == 2.4


def test_an_observed_cabinet_takes_no_setpoint():
    edge = Edge(charge_mode="observe")
    edge.see(FLOATING)
    assert "only observes" in edge.set()
    assert edge.demand is None


def test_a_lowered_charger_comes_back_before_the_cutoff(edge):
    edge.set(Stage.OFF, 42.0, 0.0)
    assert edge.see(LOADED, mains=True).voltage_v == 42.0
    assert edge.see(LOADED, mains=True, jar_v=[10.3] * 4).voltage_v == pytest.approx(2.12 * 24)


def test_the_test_load_never_runs_in_an_outage_or_for_long():
    edge = Edge(test_load=True)
    edge.see(FLOATING)
    shown = []
    for _ in range(70):
        edge.set(Stage.OFF, 50.0, 0.0, test_load=True)
        shown.append(edge.see(FLOATING).test_load)
    assert shown == [True] * 60 + [False] * 10
    edge.set()
    edge.see(FLOATING)
    edge.set(test_load=True)
    assert not edge.see(LOADED).test_load
