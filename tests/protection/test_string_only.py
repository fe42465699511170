"""A cabinet that only its UPS measures, and sensors that are not fitted."""

import pytest

from jarwatch_protection.cutoff import find_weakest
from jarwatch_protection.policy import takes_no_more
from jarwatch_schemas.messages import Quality, StringQuality
from tests.support.frames import last_reading, make_frame, make_spec, make_string, ups_frame

SPEC = make_spec()


def faults(frames, spec=SPEC):
    return [finding.code for finding in last_reading(spec, frames).faults]


def test_each_jar_counts_as_the_mean_and_none_is_named():
    reading = last_reading(SPEC, [ups_frame(1, 46.0, -24.0, mains=False)])
    assert reading.strings[0].jar_v == [None] * 4
    assert reading.strings[0].best_v == pytest.approx([11.5] * 4)
    weakest = find_weakest(reading, 6)
    assert weakest.jar is None
    assert weakest.describe() == "the average jar of string a is at 11.50 V (cutoff 10.38 V)"
    assert (reading.faults, reading.current_estimated) == ([], True)


def test_an_old_float_voltage_under_load_is_no_fault():
    assert faults(ups_frame(t, 54.5, -48.0 * (t > 5), mains=t <= 5) for t in range(35)) == []


@pytest.mark.parametrize("voltage_v", [None, 0.0, 23.9, 72.1, float("nan")])
def test_a_fitted_voltage_that_has_failed_is_a_fault_and_has_no_cutoff(voltage_v):
    frames = [ups_frame(1, voltage_v, -24.0, mains=False)]
    assert faults(frames) == ["string_sensor"]
    assert find_weakest(last_reading(SPEC, frames), 6) is None


def test_a_ups_with_no_readings_at_all_raises_no_sensor_alarm():
    assert faults([ups_frame(1, None, None, fitted=False)]) == []


def test_a_dead_string_is_reported_without_a_jar():
    [finding] = last_reading(SPEC, [ups_frame(1, 36.0)]).faults
    assert (finding.code, finding.jar) == ("jar_dead", None)


@pytest.mark.parametrize(
    ("fitted", "mode", "expected"),
    [
        (False, "observe", []),
        (True, "observe", ["current_sensor"]),
        (False, "cc_cv", ["current_sensor"]),
    ],
)
def test_a_missing_current_is_a_fault_if_it_is_fitted_or_charging_needs_it(fitted, mode, expected):
    quality = StringQuality(current_a=Quality(fitted=fitted))
    string = make_string([13.6] * 4, None).model_copy(update={"quality": quality})
    assert faults([make_frame(1, strings=[string])], make_spec(charge_mode=mode)) == expected


def test_an_estimated_current_is_never_found_reversed_or_dead():
    held_up = (ups_frame(t, 54.5 if t else 50.0, -48.0 * (t > 0)) for t in range(10))
    assert last_reading(SPEC, held_up).current_a == -48.0
    stopped = (ups_frame(t, 47.0, -48.0 * (t < 5), mains=t >= 5) for t in range(10))
    assert faults(stopped) == []


@pytest.mark.parametrize(("voltage_v", "full"), [(54.5, True), (52.0, False)])
def test_with_no_current_sensor_the_float_voltage_shows_a_recharge(voltage_v, full):
    quality = StringQuality(current_a=Quality(fitted=False))
    string = make_string([voltage_v / 4] * 4, None).model_copy(update={"quality": quality})
    assert takes_no_more(last_reading(SPEC, [make_frame(1, strings=[string])]), SPEC) is full


def test_the_reading_says_whether_its_current_is_estimated():
    assert last_reading(SPEC, [ups_frame(0, 54.4)]).current_estimated
    assert not last_reading(SPEC, [make_frame(0, [13.6] * 4)]).current_estimated


def test_a_reading_says_whether_any_jar_has_its_own_channel():
    frames = ups_frame(0, 54.4), make_frame(0, [13.6] * 4)
    assert [last_reading(make_spec(), [frame]).jars_measured for frame in frames] == [False, True]
