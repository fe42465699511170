import pytest

from jarwatch_schemas.messages import Stage
from tests.support.gate import FLOATING, LOADED, Edge

FLOAT_V = pytest.approx(2.27 * 24)
SHORT_STAGES = {"max_bulk_s": 4000, "max_overcharge_s": 2000, "equalize_s": 6000}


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


def charge(edge, stage, seconds, every_s=200, **values):
    """Renew a setpoint before each frame, and return the stage that the gate then allows."""
    for _ in range(seconds // every_s):
        edge.set(stage)
        edge.see(FLOATING, every_s, every_s, **values)
    edge.set(stage)
    return edge.demand.stage


@pytest.mark.failure(38)
@pytest.mark.parametrize(
    ("mode", "stage", "limit_s"),
    [
        ("four_state", Stage.BULK, 4000),
        ("four_state", Stage.OVERCHARGE, 2000),
        ("four_state", Stage.EQUALIZE, 6000),
        ("constant_voltage", Stage.OVERCHARGE, 6000),
    ],
)
def test_a_raised_stage_ends_a_tenth_after_its_time_limit(mode, stage, limit_s):
    edge = Edge(charge_mode=mode, profile=SHORT_STAGES)
    edge.see(FLOATING)
    assert charge(edge, stage, limit_s * 11 // 10) is stage
    assert not edge.faults
    assert charge(edge, stage, 1, 1) is Stage.FLOAT
    assert edge.demand.voltage_v == FLOAT_V
    assert f"{stage} stage ran past its time limit" in edge.faults["charge_limited"]


@pytest.mark.failure(38)
@pytest.mark.parametrize(
    ("jar_v", "seconds", "stage"),
    [(15.61, 30, Stage.BULK), (15.61, 31, Stage.FLOAT), (15.59, 60, Stage.BULK)],
)
def test_a_raised_stage_ends_after_30_s_with_a_jar_over_its_maximum(edge, jar_v, seconds, stage):
    high = {"jar_v": [14.0, 14.0, jar_v, 14.0], "current_a": 2.0}
    assert charge(edge, Stage.BULK, seconds, 1, **high) is stage
    assert charge(edge, Stage.OVERCHARGE, 5, 1) is (Stage.OVERCHARGE if not edge.faults else stage)
    assert ("Jar 3 of string a" in edge.faults.get("charge_limited", "")) is (stage is Stage.FLOAT)


@pytest.fixture
def limited():
    """An edge that has ended a raised charge."""
    edge = Edge(profile=SHORT_STAGES)
    edge.see(FLOATING)
    assert charge(edge, Stage.OVERCHARGE, 2400) is Stage.FLOAT
    return edge


@pytest.mark.parametrize(("rest_s", "stage"), [(3400, Stage.FLOAT), (3600, Stage.BULK)])
def test_an_hour_on_float_allows_a_new_charge(limited, rest_s, stage):
    charge(limited, Stage.FLOAT, rest_s)
    assert charge(limited, Stage.BULK, 200) is stage


@pytest.mark.parametrize(("outage_s", "stage"), [(35, Stage.FLOAT), (37, Stage.BULK)])
def test_a_discharge_of_2_percent_allows_a_new_charge(limited, outage_s, stage):
    limited.see(LOADED, outage_s)
    assert charge(limited, Stage.BULK, 5, 1) is stage


def test_a_lower_stage_is_obeyed_after_a_raised_charge_was_ended(limited):
    assert charge(limited, Stage.TRICKLE, 200) is Stage.TRICKLE


@pytest.mark.failure(15)
def test_an_agent_that_stops_gives_up_its_lease(edge):
    edge.set()
    assert edge.demand.stage is Stage.BULK
    edge.gate.release()
    assert edge.demand.stage is Stage.FLOAT


def test_the_test_load_s_minute_begins_when_it_is_asked_for():
    edge = Edge(test_load=True)
    edge.see(FLOATING, 100)
    edge.set(Stage.OFF, 50.0, 0.0, test_load=True)
    assert edge.see(FLOATING).test_load


def test_a_raised_charge_with_no_voltages_does_not_fail_the_checks(edge):
    assert charge(edge, Stage.BULK, 3, 1, jar_v=[None] * 4, voltage_v=None) is Stage.BULK
    assert not edge.faults


def test_the_jar_maximum_also_holds_in_a_string_that_seems_open(edge):
    seems_open = {"jar_v": [13.0, 13.0, 16.0, 13.0], "current_a": 0.0}
    assert charge(edge, Stage.BULK, 40, 1, **seems_open) is Stage.FLOAT
    assert "Jar 3 of string a" in edge.faults["charge_limited"]
