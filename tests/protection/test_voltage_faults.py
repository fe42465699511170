"""Voltage faults that come in pairs or creep in, in an outage that then really ends."""

from itertools import permutations

import pytest

from tests.protection.test_frame_check import faults, watched
from tests.support.frames import make_frame

HEALTHY_V, WEAK_V, COLLAPSED_V = 11.6, 11.0, 9.8
COLLAPSE_S = 24


def jar_reads(jar, value):
    def fault(jar_v, string_v, first):
        return [value if index == jar else v for index, v in enumerate(jar_v)], string_v

    return fault


def string_times(factor):
    return lambda jar_v, string_v, first: (jar_v, factor and string_v and string_v * factor)


def loose_wire(after, shift_v):
    def fault(jar_v, string_v, first):
        lower = min(after, len(jar_v) - 2)
        shifts_v = {lower: shift_v, lower + 1: -shift_v}
        return [v and v + shifts_v.get(index, 0) for index, v in enumerate(jar_v)], string_v

    return fault


def spike(factor):
    def fault(jar_v, string_v, first):
        scale = factor if first else 1
        return [v and v * scale for v in jar_v], string_v and string_v * scale

    return fault


FAULTS = {
    "no jar": jar_reads(0, None),
    "dead jar": jar_reads(1, 0.0),
    "low jar": jar_reads(0, 5.0),
    "high jar": jar_reads(1, 16.0),
    "no string": string_times(None),
    "dead string": string_times(0.0),
    "high string": string_times(1.3),
    "wire": loose_wire(0, 2.0),
    "next wire": loose_wire(1, -4.5),
    "dip": spike(0.5),
    "surge": spike(1.4),
}
JAR_OF = {"no jar": 0, "dead jar": 1, "low jar": 0, "high jar": 1}
WIRE_OF = {"wire": 0, "next wire": 1}


def outage(jars, *spells):
    """Each spell is a fault, with the second at which it begins and that at which it ends."""
    for t in range(COLLAPSE_S + 5):
        jar_v = [HEALTHY_V] * (jars - 1) + [WEAK_V if t < COLLAPSE_S else COLLAPSED_V]
        string_v = sum(jar_v)
        for fault, from_s, until_s in spells:
            if from_s <= t < until_s:
                jar_v, string_v = fault(jar_v, string_v, t == from_s)
        yield make_frame(t, jar_v, -48.0, voltage_v=string_v, mains=False)


def leave_a_jar_unmeasured(first, second, jars):
    """A loose wire and a faulty channel on one of its jars, or both channels of a string of two."""
    channels = [JAR_OF[name] for name in (first, second) if name in JAR_OF]
    wires = [min(WIRE_OF[name], jars - 2) for name in (first, second) if name in WIRE_OF]
    return (jars == 2 and len(channels) == 2) or any(
        jar - wire in (0, 1) for jar in channels for wire in wires
    )


@pytest.mark.slow
@pytest.mark.failure(9, 10)
@pytest.mark.parametrize("jars", [2, 3, 4, 10])
@pytest.mark.parametrize("first_ends_s", [14, 22], ids=["in turn", "nested"])
def test_two_faults_hide_no_later_collapse_and_trip_only_on_an_unmeasured_jar(jars, first_ends_s):
    for a, b in permutations(FAULTS, 2):
        frames = list(outage(jars, (FAULTS[a], 3, first_ends_s), (FAULTS[b], 8, 19)))
        earliest_s = 8 if leave_a_jar_unmeasured(a, b, jars) else COLLAPSE_S
        assert earliest_s <= watched(frames)[1] <= COLLAPSE_S + 3, (a, b)


@pytest.mark.failure(9, 10)
@pytest.mark.parametrize("jars", [3, 4, 10, 40])
@pytest.mark.parametrize("fault", FAULTS)
def test_no_one_fault_hides_a_collapse(jars, fault):
    assert watched(list(outage(jars, (FAULTS[fault], 3, 99))))[1] == COLLAPSE_S + 3


@pytest.mark.parametrize(("stepped_v", "trips"), [(9.0, True), (5.0, False)])
def test_with_the_string_dead_a_step_trips_if_a_failing_cell_could_make_it(stepped_v, trips):
    spells = (FAULTS["dead string"], 3, 99), (jar_reads(0, stepped_v), 8, 19)
    assert (watched(list(outage(4, *spells)))[1] == 11) is trips


def test_a_jar_found_faulty_stays_faulty_when_the_string_dies():
    spells = (jar_reads(0, 9.0), 3, 99), (FAULTS["dead string"], 8, 99)
    assert watched(list(outage(4, *spells)))[1] == COLLAPSE_S + 3


def test_a_ruined_battery_is_valid_if_its_string_agrees_and_the_load_still_draws():
    jar_v = [2.7, -3.0, 1.5, 1.7, 2.7, 2.6]
    assert watched([make_frame(t, jar_v, -16.0) for t in range(5)])[1] == 3


@pytest.mark.parametrize("jars", [1, 2, 4, 10, 40])
@pytest.mark.parametrize("frozen", ["jar", "string"])
def test_a_channel_that_freezes_in_an_outage_does_not_hide_the_cutoff(jars, frozen):
    def frame(t):
        jar_v = [12.0 - 0.01 * t] * (jars - 1) + [12.0 - 0.02 * t]
        string_v = sum(jar_v)
        if frozen == "jar":
            jar_v[-1] = 12.0
        else:
            string_v = 12.0 * jars
        return make_frame(t, jar_v, -48.0, voltage_v=string_v, mains=False)

    # At 93 s on true readings. A tenth of a volt may pass for calibration before the fault shows.
    assert 93 <= watched([frame(t) for t in range(110)])[1] <= 98


@pytest.mark.failure(10)
@pytest.mark.parametrize("jars", [2, 4, 10, 40])
def test_a_jar_channel_that_drifts_down_is_no_collapse(jars):
    def frame(t):
        true_v = [12.0 - 0.002 * t] * jars
        jar_v = [12.0 - 0.03 * t, *true_v[1:]]
        return make_frame(t, jar_v, -48.0, voltage_v=sum(true_v), mains=False)

    reading, tripped_s = watched([frame(t) for t in range(110)])
    assert (tripped_s, faults(reading)) == (None, {("jar_sensor", 1)})


def test_the_links_drop_under_load_is_put_on_no_jar():
    def frame(t):
        current_a, jar_v = (0.0, [13.6] * 40) if t < 10 else (-48.0, [11.5] * 39 + [10.5])
        return make_frame(t, jar_v, current_a, voltage_v=sum(jar_v) + current_a * 0.04)

    reading, tripped_s = watched([frame(t) for t in range(60)])
    assert (tripped_s, faults(reading)) == (None, set())
