import pytest

from jarwatch_protection.currents import Polarity, Sag, lasting_sag
from tests.support.frames import last_reading, make_frame, make_spec

SPEC = make_spec()
FLOATED = Polarity(left_float=True)
DRAINED = Polarity(left_float=False)


def reversed_after(polarity, seconds, read_a, cell_v, mains=None):
    for _ in range(seconds + 1):
        polarity = polarity.then(read_a, cell_v, mains, 1.0, SPEC)
    return polarity.reversed


@pytest.mark.failure(30)
@pytest.mark.parametrize(
    ("before", "seconds", "read_a", "cell_v", "mains", "expected"),
    [
        # More than any charger gives, into cells that are too low for it
        (DRAINED, 2, 7.3, 1.97, True, True),
        (DRAINED, 1, 7.3, 1.97, True, False),
        (DRAINED, 9, 7.1, 1.97, True, False),
        (DRAINED, 9, 7.3, 1.99, True, False),
        # A small charge that pulls the voltage down from float
        (FLOATED, 2, 0.61, 2.11, None, True),
        (FLOATED, 9, 0.59, 2.11, None, False),
        (FLOATED, 9, 0.61, 2.13, None, False),
        (FLOATED, 9, 0.61, 2.11, True, False),
        (DRAINED, 9, 0.61, 2.11, None, False),
        # A discharge that holds the voltage up for longer than surface charge can
        (FLOATED, 361, -2.4, 2.21, None, True),
        (FLOATED, 359, -2.4, 2.21, None, False),
        (FLOATED, 400, -2.4, 2.21, False, False),
        # A discharge that brings it up
        (DRAINED, 4, -2.4, 2.21, None, True),
        (DRAINED, 3, -2.4, 2.21, None, False),
        (DRAINED, 9, -2.4, 2.19, None, False),
    ],
)
def test_a_sensor_is_reversed_if_the_voltage_contradicts_its_sign(
    before, seconds, read_a, cell_v, mains, expected
):
    assert reversed_after(before, seconds, read_a, cell_v, mains) is expected


def test_a_sensor_that_is_turned_round_under_load_is_found_right_again():
    assert reversed_after(Polarity(True, False), 9, 48.0, 1.9)
    assert not reversed_after(Polarity(True, False), 2, -48.0, 1.9)


@pytest.mark.parametrize(("cell_v", "still_reversed"), [(2.27, False), (2.1, True)])
def test_a_start_on_float_forgets_a_reversed_sensor(cell_v, still_reversed):
    assert reversed_after(Polarity(True), 0, 0.02, cell_v) is still_reversed


@pytest.mark.parametrize(("rested_v", "expected"), [(2.13, True), (2.11, False)])
def test_a_full_battery_at_rest_still_counts_as_having_left_float(rested_v, expected):
    rested = FLOATED.then(0.0, rested_v, None, 1.0, SPEC)
    assert reversed_after(rested, 2, 2.0, 2.05) is expected


@pytest.mark.parametrize(
    ("before", "read_a"), [(Polarity(True, True), 0.02), (Polarity(True), -2.0)]
)
def test_a_reversed_sensor_is_not_forgotten_on_reaching_float_or_during_a_charge(before, read_a):
    assert reversed_after(before, 0, read_a, 2.27)


@pytest.mark.parametrize("jars", [1, 2, 3])
def test_a_plain_discharge_reverses_no_sensor_in_a_short_string(jars):
    reading = last_reading(
        make_spec(jars), [make_frame(t, [11.5] * jars, -48.0) for t in range(30)]
    )
    assert (reading.current_a, reading.faults) == (-48.0, [])


@pytest.mark.parametrize(
    ("was_a", "dt_s", "sag"),
    [(-2.41, 9.9, Sag(11.9, 0.0)), (-2.39, 9.9, None), (-2.41, 10.1, None)],
)
def test_a_sag_is_followed_down_if_the_load_and_the_frames_would_show_a_rebound(was_a, dt_s, sag):
    assert lasting_sag(None, (was_a, 12.0), 11.9, SPEC.profile, dt_s) == sag


@pytest.mark.parametrize(("current_a", "cutoff_v"), [(None, 1.7), (0.0, 1.85)])
def test_on_mains_too_an_unknown_current_gives_the_cutoff_of_the_fallback_rate(current_a, cutoff_v):
    spec = make_spec(profile={"cutoff": [[0.05, 1.85], [1.0, 1.7]]})
    reading = last_reading(spec, [make_frame(0, [13.6] * 4, current_a, mains=True)])
    assert reading.strings[0].cutoff_v_per_cell == pytest.approx(cutoff_v)


def test_a_sensor_that_has_read_a_real_outage_is_not_turned_round_for_an_offset():
    frames = [make_frame(n, [11.8] * 4, -24.0, mains=False) for n in range(5)]
    frames += [make_frame(n, [13.8] * 4, -1.0, mains=True) for n in range(5, 15)]
    reading = last_reading(SPEC, frames)
    assert reading.current_a == -1.0
    assert [fault.message for fault in reading.faults] == [
        "String a reads -1 A while the charger holds its voltage up"
    ]
    frames += [make_frame(n, [13.6] * 4, 0.02, mains=True) for n in range(15, 17)]
    assert not last_reading(SPEC, frames).faults


def test_a_full_jar_is_no_loose_wire_once_the_current_is_known_to_be_reversed():
    frames = [make_frame(n, [14.4, 12.6], -2.4, mains=True) for n in range(400)]
    reading = last_reading(make_spec(2), frames)
    assert [fault.code for fault in reading.faults] == ["current_sensor"]
    assert reading.strings[0].jar_v == [14.4, 12.6]
