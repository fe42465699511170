import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from jarwatch_protection.cutoff import CutoffState, follow_cutoff
from jarwatch_schemas.messages import Frame
from tests.support.frames import make_frame, make_spec, make_string, readings


def watched(frames, spec=None):
    """The last reading, and when the cutoff was first confirmed."""
    spec = spec or make_spec(len(frames[0].strings[0].jar_v))
    watch, tripped_s = CutoffState(), None
    for reading in readings(spec, frames):
        watch = follow_cutoff(watch, reading, spec)
        if watch.at_cutoff and tripped_s is None:
            tripped_s = reading.time_s
    return reading, tripped_s


def outage(healthy_v, later_v, *, from_s=10, until_s=30, end_s=30, **later):
    return [
        make_frame(t, later_v, **{"current_a": -48.0, "mains": False, **later})
        if from_s <= t < until_s
        else make_frame(t, healthy_v, -48.0, mains=False)
        for t in range(end_s)
    ]


def faults(reading):
    return {(fault.code, fault.jar) for fault in reading.faults}


@pytest.mark.failure(3, 10)
@pytest.mark.parametrize("samples", [1, 2, 3])
def test_a_spike_or_a_two_second_dip_does_not_trip(samples):
    assert watched(outage([11.5] * 4, [9.8] * 4, until_s=10 + samples))[1] is None


@pytest.mark.failure(3, 10)
@pytest.mark.parametrize("jars", [1, 2, 4, 10, 40])
@pytest.mark.parametrize("low_v", [10.1, 6.0, 4.0])
def test_a_collapse_that_the_string_confirms_trips_within_5_s(jars, low_v):
    reading, tripped_s = watched(outage([11.5] * jars, [11.5] * (jars - 1) + [low_v]))
    assert tripped_s == 13
    assert (reading.strings[0].lowest_jar, faults(reading)) == (jars, set())


@pytest.mark.parametrize("low_v", [0.0, -2.0])
def test_a_dead_or_reversed_jar_trips_when_the_string_confirms_it(low_v):
    assert watched(outage([11.5] * 4, [11.5, low_v, 11.5, 11.5]))[1] == 13


@pytest.mark.parametrize(("jar_v", "trips"), [(10.21, False), (10.19, True)])
def test_the_limit_is_the_cutoff_for_the_load(jar_v, trips):
    assert (watched(outage([11.0] * 4, [jar_v] * 4))[1] is not None) is trips


@pytest.mark.failure(9)
@pytest.mark.parametrize("jars", [1, 2, 10])
@pytest.mark.parametrize("string_v_per_jar", [0.0, 5.0, 17.0, math.nan, math.inf, None])
def test_a_faulty_string_voltage_is_a_sensor_fault(jars, string_v_per_jar):
    string_v = string_v_per_jar and string_v_per_jar * jars
    reading, tripped_s = watched(outage([11.5] * jars, [11.5] * jars, voltage_v=string_v))
    assert (tripped_s, faults(reading)) == (None, {("string_sensor", None)})
    assert reading.strings[0].voltage_v is None
    assert reading.voltage_v == pytest.approx(11.5 * jars)


@pytest.mark.parametrize("jars", [1, 2, 3, 10, 40])
@pytest.mark.parametrize("false_v", [0.0, 9.9, 15.0, 400.0, math.nan, math.inf, None])
def test_a_jar_that_the_string_contradicts_is_a_sensor_fault(jars, false_v):
    later_v = [false_v] + [11.5] * (jars - 1)
    reading, tripped_s = watched(outage([11.5] * jars, later_v, voltage_v=11.5 * jars))
    assert (tripped_s, faults(reading)) == (None, {("jar_sensor", 1)})
    assert reading.strings[0].jar_v[0] is None
    assert reading.strings[0].best_v[0] == pytest.approx(11.5)


@pytest.mark.parametrize(("before_v", "tripped_s"), [(10.3, 60), (11.5, 120)])
def test_a_slow_frame_needs_no_second_if_the_jar_was_all_but_there(before_v, tripped_s):
    frames = [make_frame(60 * n, [v], -48.0) for n, v in enumerate([before_v, 10.1, 10.0])]
    assert watched(frames)[1] == tripped_s


def test_a_dead_group_of_channels_does_not_trip():
    reading, tripped_s = watched(outage([11.5] * 6, [0.0] * 4 + [11.5] * 2, voltage_v=69.0))
    assert (tripped_s, faults(reading)) == (None, {("jar_sensor", 1)})


def test_most_jars_misread_at_once_do_not_outvote_the_string():
    reading, tripped_s = watched(outage([12.3] * 3, [5.0, 12.3, 9.0], voltage_v=36.9))
    assert (tripped_s, reading.strings[0].jar_v) == (None, [None, 12.3, None])


@pytest.mark.parametrize(("slope_v", "trips"), [(-0.02, True), (0.0, False), (0.02, False)])
def test_with_no_current_and_no_mains_input_only_a_falling_jar_trips(slope_v, trips):
    frames = [make_frame(t, [10.0 + slope_v * t] * 2, None) for t in range(10)]
    assert (watched(frames)[1] is not None) is trips


def test_a_jar_with_no_reading_is_still_protected_through_the_string():
    frames = outage([11.5] * 4, [11.5, None, 11.5, 11.5], voltage_v=3 * 11.5 + 9.5)
    assert watched(frames)[1] == 13


def test_a_calibration_error_of_the_string_does_not_hide_a_weak_jar():
    def frame(t):
        jar_v = [11.5] * 39 + [11.5 - 0.02 * max(t - 20, 0)]
        return make_frame(t, jar_v, -48.0, voltage_v=1.004 * sum(jar_v), mains=False)

    assert watched([frame(t) for t in range(100)])[1] == pytest.approx(88, abs=1)


@pytest.mark.failure(10)
@pytest.mark.parametrize("jars", [2, 3, 10, 40])
@pytest.mark.parametrize("shift_v", [1.5, -1.5, 4.0, 11.5])
@pytest.mark.parametrize("from_s", [0, 10])
def test_a_loose_sense_wire_is_a_wiring_fault_and_no_trip(jars, shift_v, from_s):
    later_v = [11.5 - shift_v, 11.5 + shift_v] + [11.5] * (jars - 2)
    reading, tripped_s = watched(outage([11.5] * jars, later_v, from_s=from_s))
    assert (tripped_s, faults(reading)) == (None, {("sense_wiring", 1)})
    assert reading.strings[0].jar_v[:2] == [None, None]


@pytest.mark.failure(10)
def test_a_collapse_behind_a_loose_sense_wire_still_trips():
    frames = outage([11.5] * 4, [9.5, 13.5, 11.5, 11.5], end_s=20)
    frames += [make_frame(t, [7.0, 13.5, 11.5, 11.5], -48.0, mains=False) for t in range(20, 30)]
    assert watched(frames)[1] == 23


@pytest.mark.failure(10)
@pytest.mark.parametrize("tight_again_s", [50, 999])
def test_of_two_jars_the_weak_one_is_protected_during_and_after_a_loose_sense_wire(tight_again_s):
    def frame(t):
        shift_v = 1.9 if 5 <= t < tight_again_s else 0.0
        return make_frame(t, [11.5 - 0.02 * t + shift_v, 11.5 - shift_v], -48.0, mains=False)

    assert watched([frame(t) for t in range(80)])[1] == pytest.approx(68, abs=1)


def test_a_new_jar_beside_a_failing_one_is_no_loose_sense_wire():
    reading, tripped_s = watched(outage([11.0, 11.4, 11.0, 11.0], [10.1, 11.4, 11.0, 11.0]))
    assert (tripped_s, faults(reading)) == (13, set())


def test_surface_charge_beside_a_dead_jar_does_not_pass_for_a_loose_sense_wire():
    frames = [make_frame(0, [13.3, 9.0], -48.0, mains=False)]
    frames += [make_frame(t, [12.2, 8.5], -48.0, mains=False) for t in range(1, 6)]
    assert watched(frames)[1] == 4


def test_sense_wires_pulled_off_the_whole_battery_do_not_trip():
    reading, tripped_s = watched(outage([12.5], [0.5], current_a=0.0))
    assert (tripped_s, reading.voltage_v) == (None, None)


@pytest.mark.failure(11)
@pytest.mark.parametrize("false_c", [-39.0, -127.0, -256.0, 85.0, math.nan, None])
def test_a_failed_probe_is_a_fault_and_never_cools_its_jar(false_c):
    frames = outage([11.5] * 2, [11.5] * 2, jar_c=[false_c, 25.0])
    frames[9] = make_frame(9, [11.5] * 2, -48.0, jar_c=[35.0, 25.0])
    reading, _ = watched(frames)
    assert faults(reading) == {("temperature_sensor", 1)}
    assert (reading.hottest_c, reading.strings[0].jar_c) == (35.0, [None, 25.0])


def test_a_jar_that_never_had_a_probe_is_no_fault():
    reading, _ = watched([make_frame(0, [13.6] * 2, jar_c=[24.0, None])])
    assert (faults(reading), reading.hottest_c) == (set(), 24.0)


@pytest.mark.failure(12)
@pytest.mark.parametrize("current_a", [None, math.nan, 1e6, 0.0])
def test_without_a_current_the_cutoff_assumes_the_fallback_rate(current_a):
    reading, tripped_s = watched(outage([11.0] * 4, [11.0] * 4, current_a=current_a))
    assert (tripped_s, reading.strings[0].cutoff_v_per_cell) == (None, pytest.approx(1.73))
    assert watched(outage([11.0] * 4, [10.2] * 4, current_a=current_a))[1] == 13


@pytest.mark.parametrize(
    ("mains", "current_a", "jar_v", "on_battery"),
    [
        (None, -5.0, 12.5, True),
        (None, 2.0, 12.5, False),
        (None, -0.12, 13.6, False),
        (None, -0.12, 12.8, None),
        (True, -48.0, 13.6, False),
        (True, -48.0, 11.5, True),
        (False, 2.0, 12.0, True),
        (False, 2.0, 13.6, False),
        (False, None, 12.0, True),
    ],
)
def test_mains_current_and_voltage_are_weighed_together(mains, current_a, jar_v, on_battery):
    reading, _ = watched([make_frame(0, [jar_v], current_a, mains=mains)])
    assert reading.on_battery is on_battery


def test_each_parallel_string_has_the_cutoff_of_its_own_current():
    strings = [make_string([10.9], -48.0), make_string([10.9], -1.2, name="b")]
    spec = make_spec(strings={"a": 1, "b": 1})
    reading, tripped_s = watched([make_frame(t, strings=strings) for t in range(5)], spec)
    assert [s.cutoff_v_per_cell for s in reading.strings] == pytest.approx([1.70, 1.83])
    assert (tripped_s, reading.current_a) == (3, pytest.approx(-49.2))


def test_a_frame_needs_few_fields_and_may_carry_unknown_ones():
    text = '{"boot_id": 7, "seq": 1, "uptime_s": 1, "time": "soon", "new": 1, "strings": %s}'
    frame = Frame.model_validate_json(text % '[{"id": "a", "jar_c": null}]')
    assert frame.strings[0].jar_c == []
    assert (frame.boot_id, frame.time, frame.mains) == ("7", None, None)


values = st.none() | st.floats() | st.floats(-20, 60)
rows = st.lists(values, max_size=5)


@pytest.mark.slow
@given(st.lists(st.tuples(rows, values, values, rows, st.none() | st.booleans()), min_size=1))
def test_whatever_is_sent_only_finite_values_are_valid(samples):
    frames = [
        make_frame(t, jar_v, current_a, voltage_v=voltage_v, jar_c=jar_c, mains=mains)
        for t, (jar_v, current_a, voltage_v, jar_c, mains) in enumerate(samples)
    ]
    for reading in readings(make_spec(3), frames):
        [s] = reading.strings
        valid = [
            *s.best_v,
            *s.held_c,
            s.current_a,
            s.total_v,
            s.cutoff_v_per_cell,
            s.checks.channels.calibration.gain,
        ]
        assert all(value is None or math.isfinite(value) for value in valid)
