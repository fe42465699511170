"""Real strings that look like a fault, and faults that look like a real string.

The cutoff at 48 A is 10.2 V.
"""

import pytest

from tests.protection.test_frame_check import faults, watched
from tests.support.frames import SUM, make_frame


def load(t, jar_v, string_v=SUM, current_a=-48.0, **fields):
    return make_frame(t, jar_v, current_a, voltage_v=string_v, mains=False, **fields)


def floating(t, jar_v, string_v=SUM):
    return make_frame(t, jar_v, 0.02, voltage_v=string_v, mains=True)


def trips_by(frames, by_s):
    tripped_s = watched(frames)[1]
    return tripped_s is not None and tripped_s <= by_s


@pytest.mark.parametrize("jars", [2, 3, 4])
def test_a_sense_wire_whose_jar_has_no_best_figure_does_not_raise(jars):
    rows = [[17.9, 17.9], [13.9, 21.9], [13.9, 22.1], [11.9, 24.1]]
    watched([floating(t, row + [17.9] * (jars - 2)) for t, row in enumerate(rows)])


@pytest.mark.parametrize("jars", [3, 4])
def test_all_jars_but_one_collapse_and_the_string_confirms_it(jars):
    later = [10.0] * (jars - 1) + [12.0]
    assert trips_by([load(t, [12.0] * jars if t < 10 else later) for t in range(60)], 15)


@pytest.mark.parametrize(("rebound_v", "trips"), [(0.0, False), (0.2, True)])
def test_only_a_rebound_tells_a_light_load_from_a_dead_sensor_s_offset(rebound_v, trips):
    frames = [load(t, [10.8] * 4) for t in range(5)]
    frames += [load(t, [10.8 + rebound_v] * 4, current_a=-0.12) for t in range(5, 30)]
    reading, tripped_s = watched(frames)
    assert (tripped_s is not None, reading.current_a is not None) == (trips, trips)


def test_a_collapse_behind_a_channel_that_reads_a_fifth_low():
    def frame(t):
        true_v = 12.3 if t < 10 else 7.8
        return load(t, [true_v * (0.8 if t >= 3 else 1)] + [12.3] * 5, true_v + 5 * 12.3)

    assert trips_by([frame(t) for t in range(60)], 15)


@pytest.mark.parametrize("jars", [3, 4, 10, 40])
@pytest.mark.parametrize("better_v", [0.5, 0.6, 0.9])
def test_a_jar_that_fails_beside_a_better_one_is_no_sense_wire(jars, better_v):
    def row(t):
        return [10.8 + better_v, 10.8 - 0.01 * t] + [10.8] * (jars - 2)

    assert trips_by([load(t, row(t)) for t in range(100)], 64)


@pytest.mark.parametrize("jars", [3, 4, 10, 40])
@pytest.mark.parametrize("better_v", [0.0, 0.4])
def test_a_sense_wire_that_creeps_loose_at_a_better_jar_does_not_trip(jars, better_v):
    def row(t):
        return [11.0 + better_v + 0.01 * t, 11.0 - 0.01 * t] + [11.0] * (jars - 2)

    reading, tripped_s = watched([load(t, row(t)) for t in range(100)])
    assert (tripped_s, faults(reading)) == (None, {("sense_wiring", 1)})


@pytest.mark.parametrize("jars", [3, 4, 10, 40])
def test_a_jar_sinks_behind_a_sense_wire_of_wandering_size(jars):
    def frame(t):
        shift_v = 0.0 if t < 5 else 1.5 + t % 2
        return load(t, [11.5 - 0.02 * t - shift_v, 11.5 + shift_v] + [11.5] * (jars - 2))

    assert trips_by([frame(t) for t in range(200)], 71)


@pytest.mark.parametrize("jars", [4, 10, 40])
@pytest.mark.parametrize(("shift_v", "jar_v"), [(0.85, 11.0), (0.5, 10.6)])
def test_a_small_sense_wire_from_float_does_not_trip_under_load(jars, shift_v, jar_v):
    def row(v, t):
        return [v - shift_v * (t >= 5), v + shift_v * (t >= 5)] + [v] * (jars - 2)

    frames = [floating(t, row(13.6, t)) if t < 10 else load(t, row(jar_v, t)) for t in range(30)]
    assert watched(frames)[1] is None


@pytest.mark.parametrize("false_v", [None, 0.0])
def test_the_links_drop_is_not_put_on_a_jar_with_no_reading(false_v):
    frames = [floating(t, [13.6] * 39 + [13.6 if t < 5 else false_v], 544.0) for t in range(10)]
    frames += [load(t, [11.5] * 39 + [false_v], 460.0 - 48 * 0.04) for t in range(10, 30)]
    assert watched(frames)[1] is None


def test_a_spike_at_the_load_step_does_not_leave_the_links_drop_on_a_jar():
    def frame(t):
        jar_v = [11.0] * 9 + [5.5 if t == 60 else 11.0]
        return load(t, jar_v, sum(jar_v) - 0.96)

    frames = [floating(t, [13.6] * 10) if t < 60 else frame(t) for t in range(0, 200, 10)]
    reading, tripped_s = watched(frames)
    assert (tripped_s, faults(reading)) == (None, set())


@pytest.mark.parametrize("jars", [20, 40])
def test_a_drifting_channel_under_a_pulsing_load_does_not_trip(jars):
    def frame(t):
        return load(
            t, [12.0] * (jars - 1) + [12 - 0.02 * t], 12.0 * jars, -48 if t % 6 < 3 else -36
        )

    assert watched([frame(t) for t in range(130)])[1] is None


@pytest.mark.parametrize("jars", [2, 4])
def test_a_string_channel_2_percent_off_raises_no_alarm_on_a_short_string(jars):
    reading, _ = watched([load(t, [12.0] * jars, 0.98 * 12 * jars) for t in range(10)])
    assert faults(reading) == set()


def test_a_collapse_of_the_high_jar_behind_a_sense_wire_in_a_string_of_two():
    rows = [[12.0, 12.0]] * 3 + [[10.5, 13.5]] * 7 + [[10.5, 11.1]] * 20
    assert trips_by([load(t, row) for t, row in enumerate(rows)], 15)


@pytest.mark.parametrize(
    ("pause_s", "boot_id", "trips"),
    [(1, "b1", False), (300, "b1", False), (301, "b1", True), (1, "b2", True)],
)
def test_two_jars_that_part_are_a_sense_wire_only_if_seen_to_part(pause_s, boot_id, trips):
    after = [load(pause_s + t, [11.5, 9.5], boot_id=boot_id) for t in range(10)]
    assert trips_by([load(0, [10.5, 10.5]), *after], pause_s + 5) is trips


@pytest.mark.parametrize("pause_s", [60, 3600])
@pytest.mark.parametrize(
    ("false_v", "string_v", "later_string_v"), [([12.4, 10.0], SUM, SUM), ([11.2, 9.5], 22.4, None)]
)
def test_a_known_fault_outlasts_a_pause(pause_s, false_v, string_v, later_string_v):
    frames = [load(0, [11.2, 11.2]), load(1, [11.2, 11.2]), load(2, false_v, string_v)]
    frames += [load(2 + pause_s * n, false_v, later_string_v) for n in range(1, 5)]
    assert watched(frames)[1] is None


@pytest.mark.parametrize("jars", [2, 3, 10, 40])
def test_a_sense_wire_that_creeps_loose_under_load_does_not_trip(jars):
    def frame(t):
        shift_v = min(0.02 * t, 3.0)
        return load(t, [11.7 - shift_v, 11.7 + shift_v] + [11.7] * (jars - 2))

    reading, tripped_s = watched([frame(t) for t in range(200)])
    assert (tripped_s, faults(reading)) == (None, {("sense_wiring", 1)})


@pytest.mark.parametrize("jars", [2, 3, 4, 10])
@pytest.mark.parametrize("from_s", [0, 10])
def test_a_collapse_among_jars_that_read_very_well_is_no_loose_sense_wire(jars, from_s):
    frames = [load(t, [12.7] * (jars - 1) + [10.0 if t >= from_s else 12.7]) for t in range(30)]
    assert trips_by(frames, from_s + 3)
