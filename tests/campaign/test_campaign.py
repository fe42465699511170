import pytest

from jarwatch_edge.gate.charge import ChargeGate
from jarwatch_protection import string_check
from jarwatch_protection.voltages import Channels, ValidVoltages
from tests.campaign.draw import draw, draw_slow
from tests.campaign.judge import ViolationError, play
from tests.campaign.scenario import once_failed

pytestmark = pytest.mark.slow

ONCE_FAILED = once_failed()


@pytest.mark.parametrize("seed", range(60))
def test_the_invariants_hold(seed):
    assert play(draw(seed)).world.plant.hosts == "running"


@pytest.mark.parametrize(
    "seed",
    [
        *range(15),
        5000373,
        5000451,
        5000472,
        7000305,
        8000132,
        10000330,
        10000488,
        10000873,
        12000175,
        12001156,
    ],
)
def test_the_invariants_hold_behind_a_slow_source(seed):
    assert play(draw_slow(seed)).world.plant.hosts == "running"


@pytest.mark.parametrize("description", ONCE_FAILED)
def test_what_once_failed_stays_fixed(description):
    assert play(ONCE_FAILED[description]).world.plant.hosts == "running"


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(1000318, id="a frozen jar is no reversed current"),
        pytest.param(1002086, id="a step after noise is no knee"),
        pytest.param(4008182, id="a creeping wire between two jars is no knee"),
        pytest.param(102013, id="a wire's error is no knee once the wire is found"),
        pytest.param(100800, id="one skewed scan among slow frames is no cutoff"),
        pytest.param(1001177, id="a drifting channel beside a warm jar is no knee"),
        pytest.param(4004077, id="noise in a single jar is no knee"),
        pytest.param(4006624, id="a current that reads too high is no heavier load"),
        pytest.param(4005148, id="a creeping wire is no worn jar"),
        pytest.param(4003655, id="noise is no creeping wire"),
        pytest.param(4008397, id="a full jar under a reversed current is no faulty channel"),
        pytest.param(4000087, id="a frozen jar is found while its peers hardly move"),
        pytest.param(1001389, id="an open cell beside a dead current sensor is no rest"),
        pytest.param(6001780, id="a jar that steps with the load is no loose wire"),
        pytest.param(6001443, id="a jar that is left out does not get its own old error"),
        pytest.param(6005826, id="a drift that begins under the calibration is no knee"),
        pytest.param(6003615, id="a wire that is tightened is no new fault"),
        pytest.param(6002915, id="a weak string with a dead current sensor is not open"),
        pytest.param(9001797, id="a creeping wire in an open string is no discharge"),
        pytest.param(9003024, id="a slow creep between two jars is no knee"),
        pytest.param(11000826, id="a drifting string beside jars in their first dip is no knee"),
        pytest.param(6003155, id="a step behind a slow fall is no knee"),
        pytest.param(11000021, id="skewed scans under a pulsing load are no knee"),
        pytest.param(11001375, id="a skewed scan does not clear a loose wire"),
        pytest.param(11001537, id="the higher of two jars does not stay level"),
        pytest.param(6000639, id="a drift that is found no longer times the signal"),
    ],
)
def test_one_faulty_sensor_is_not_taken_for_something_else(seed):
    assert play(draw(seed)).world.plant.hosts == "running"


@pytest.mark.parametrize("seed", [1000598, 4005292])
def test_a_cell_that_opens_during_a_scan_leaves_the_load_on_the_other_string(seed):
    assert play(draw(seed)).world.plant.hosts == "running"


def test_a_jar_that_flickers_high_has_no_open_cell():
    assert not any("string_open" in str(event) for event in play(draw(1002240)).world.events)


def test_a_seed_always_tells_the_same_story():
    first, second = (play(draw(3)).world.events for _ in range(2))
    assert first == second != []


def break_cutoff(monkeypatch):
    monkeypatch.setattr(string_check, "cutoff_v_per_cell", lambda *_: 1.55)


def break_lease(monkeypatch):
    monkeypatch.setattr(ChargeGate, "_leased", lambda gate, now_s: gate._setpoint)


def break_voltage_check(monkeypatch):
    def trust(before, scan, load, jar_c):
        return Channels(ValidVoltages(scan.jars_v, string_is_valid=True))

    monkeypatch.setattr(string_check, "check_channels", trust)


@pytest.mark.parametrize(
    ("sabotage", "invariant", "from_seed"),
    [
        (break_cutoff, "limit", 2),
        (break_lease, "charger", 25),
        (break_voltage_check, "dropped", 5),
    ],
)
def test_the_campaign_can_fail(monkeypatch, sabotage, invariant, from_seed):
    def violates(seed):
        try:
            play(draw(seed))
        except ViolationError as violation:
            return violation.invariant == invariant
        return False

    with monkeypatch.context() as broken:
        sabotage(broken)
        seed = next(filter(violates, range(from_seed, 300)))
    assert not violates(seed)
