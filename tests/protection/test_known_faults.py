import pytest

from jarwatch_protection.frame_check import check_frame
from jarwatch_protection.known_faults import known_faults, only_faulty
from jarwatch_schemas.messages import SensorFaults
from tests.support.frames import last_reading, make_frame, make_spec

SPEC = make_spec()
HEALTHY = {"jar_v": [11.5] * 4, "current_a": -48.0, "voltage_v": 46.0, "mains": False}
CASES = {
    "jar_sensor": (SensorFaults(jar=2), {"jar_v": [11.5, 12.0, 11.5, 11.5]}),
    "string_sensor": (SensorFaults(string=True), {"voltage_v": 46.5}),
    "sense_wiring": (
        SensorFaults(wire_shifts_v_per_cell={2: 0.125}),
        {"jar_v": [11.5, 12.25, 10.75, 11.5]},
    ),
    "current_sensor": (SensorFaults(current_reversed=True), {"current_a": 48.0}),
}


def healthy(seconds=10):
    return [make_frame(t, **HEALTHY) for t in range(seconds)]


def given(faults, previous=None, **changes):
    return check_frame(SPEC, make_frame(20, **HEALTHY | changes), 20, previous, faults)


@pytest.mark.parametrize("code", CASES)
def test_a_fault_is_reported_as_it_was_found(code):
    faults, changes = CASES[code]
    faulty = [make_frame(t, **HEALTHY | changes) for t in range(10, 20)]
    found = known_faults(last_reading(SPEC, healthy() + faulty), {})["a"]
    assert found.model_dump(exclude={"wire_shifts_v_per_cell"}) == faults.model_dump(
        exclude={"wire_shifts_v_per_cell"}
    )
    assert found.wire_shifts_v_per_cell == pytest.approx(faults.wire_shifts_v_per_cell)


@pytest.mark.parametrize("code", CASES)
def test_a_fault_that_is_given_holds_from_the_first_frame(code):
    faults, changes = CASES[code]
    reading = given({"a": faults}, **changes)
    assert [fault.code for fault in reading.faults] == [code]
    assert reading.strings[0].best_v == pytest.approx([11.5] * 4)
    assert (reading.voltage_v, reading.current_a) == pytest.approx((46.0, -48.0))


def test_faults_that_are_already_known_keep_the_checks_as_they_are():
    faults, changes = CASES["jar_sensor"]
    before = given({"a": faults}, **changes)
    assert given({"a": faults}, before, **changes) == given(None, before, **changes)


def test_a_fault_that_the_edge_no_longer_reports_is_dropped():
    before = given({"a": SensorFaults(current_reversed=True)}, current_a=48.0)
    assert given(None, before).current_a == 48.0
    assert given({}, before).current_a == -48.0


def test_faults_of_jars_that_the_string_no_longer_has_are_ignored():
    reading = given({"a": SensorFaults(jar=5, wire_shifts_v_per_cell={4: 0.2})})
    assert (reading.faults, only_faulty(known_faults(reading, {}))) == ([], {})


@pytest.mark.parametrize(("was_v", "reported_v"), [(0.1, 0.1), (0.085, 0.125)])
def test_a_shift_is_reported_anew_only_once_it_has_changed_by_35_mv(was_v, reported_v):
    faults, changes = CASES["sense_wiring"]
    before = {"a": SensorFaults(wire_shifts_v_per_cell={2: was_v})}
    reported = known_faults(given({"a": faults}, **changes), before)["a"]
    assert reported.wire_shifts_v_per_cell == {2: pytest.approx(reported_v)}


def test_a_calibration_is_kept_once_it_is_learnt_but_is_no_fault():
    frames = [make_frame(t, **HEALTHY | {"voltage_v": 46.0 * 1.004}) for t in range(10)]
    assert known_faults(last_reading(SPEC, frames[:1]), {}) == {}
    reading = last_reading(SPEC, frames)
    assert known_faults(reading, {})["a"].gain == pytest.approx(1.004)
    assert only_faulty(known_faults(reading, {})) == {}


@pytest.mark.parametrize(("tightened", "codes"), [(True, []), (False, ["sense_wiring"])])
def test_a_sense_wire_that_was_tightened_unseen_is_no_longer_corrected(tightened, codes):
    faults, changes = CASES["sense_wiring"]
    reading = given({"a": faults}, **{} if tightened else changes)
    assert [fault.code for fault in reading.faults] == codes
    assert reading.strings[0].best_v == pytest.approx([11.5] * 4)


def test_between_two_jars_a_loose_wire_holds_only_while_it_is_reported():
    """They have no peers, so the report is all that shows it."""
    spec, frame = make_spec(2), make_frame(0, [11.36, 10.64], -48.0, mains=False)
    told = check_frame(spec, frame, 0, None, {"a": SensorFaults(wire_shifts_v_per_cell={1: 0.06})})
    assert told.strings[0].best_v == pytest.approx([11.0, 11.0])
    assert check_frame(spec, frame, 1, told).strings[0].best_v == pytest.approx([11.0, 11.0])
    assert check_frame(spec, frame, 1, told, {}).strings[0].best_v == [11.36, 10.64]
