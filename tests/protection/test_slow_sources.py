import pytest

from jarwatch_protection.cutoff import CutoffState, follow_cutoff
from jarwatch_protection.frame_check import check_frame
from jarwatch_schemas.messages import Quality, SensorFaults, StringFrame, StringQuality
from tests.support.frames import SUM, make_frame, make_spec, readings

SPEC = make_spec()
HEALTHY, WEAK, FLOATING = [11.6] * 4, [11.6, 9.9, 11.6, 11.6], [13.6] * 4


def frame(
    uptime_s, jar_v, current_a=-48.0, *, voltage_v=SUM, ages_s=(0, 0, 0), step_v=0.0, lag_s=0
):
    """`ages_s` are those of the jars, the string and the current."""
    quality = StringQuality(
        jar_v=Quality(age_s=ages_s[0], step=step_v, lag_s=lag_s),
        voltage_v=Quality(age_s=ages_s[1]),
        current_a=Quality(age_s=ages_s[2]),
    )
    voltage_v = sum(filter(None, jar_v)) if voltage_v is SUM else voltage_v
    string = StringFrame(
        id="a", current_a=current_a, voltage_v=voltage_v, jar_v=jar_v, quality=quality
    )
    return make_frame(uptime_s, strings=[string])


def polled(scans, period_s=20, currents_a=None, **fields):
    """A frame a second. The voltages are read once a period, and the current in every frame."""
    return [
        frame(
            second,
            scans[second // period_s],
            currents_a(second) if currents_a else -48.0,
            ages_s=(second % period_s, second % period_s, 0),
            **fields,
        )
        for second in range(len(scans) * period_s)
    ]


def cutoff_s(frames):
    state = CutoffState()
    for reading in readings(SPEC, frames):
        state = follow_cutoff(state, reading, SPEC)
        if state.at_cutoff:
            return reading.time_s
    return None


def codes(frames):
    return {fault.code for reading in readings(SPEC, frames) for fault in reading.faults}


@pytest.mark.parametrize("period_s", [5, 20, 60])
def test_one_low_reading_confirms_nothing_however_often_it_is_repeated(period_s):
    assert cutoff_s(polled([HEALTHY, HEALTHY, WEAK, HEALTHY], period_s)) is None
    assert cutoff_s(polled([HEALTHY, HEALTHY, WEAK, WEAK], period_s)) == 3 * period_s


def test_jars_that_are_read_in_turn_confirm_only_when_all_are_new():
    frames = [frame(n, WEAK if n >= 30 else HEALTHY, ages_s=(14.5, 0, 0)) for n in range(60)]
    assert cutoff_s(frames) == 45


def test_a_reading_that_goes_missing_is_null_at_once():
    frames = [*polled([HEALTHY])[:5], frame(5, [11.6, None, 11.6, 11.6], ages_s=(5, 5, 0))]
    assert list(readings(SPEC, frames))[-1].strings[0].jar_v[1] is None


@pytest.mark.parametrize(("was_v", "expected_s"), [(10.4, 60), (11.6, None)])
def test_a_jar_that_collapses_between_two_readings_is_no_broken_wire(was_v, expected_s):
    scans = [[11.6, v, 11.6, 11.6] for v in (11.6, was_v, 0.5, 0.2)]
    assert cutoff_s(polled(scans, voltage_v=None)) == expected_s


@pytest.mark.parametrize(("seconds", "reached"), [(180, False), (400, True)])
def test_the_cutoff_goes_by_the_heaviest_load_of_the_last_minutes(seconds, reached):
    frames = polled([[10.7] * 4] * (seconds // 20), currents_a=lambda s: -48.0 if s < 50 else -1.0)
    assert (cutoff_s(frames) is not None) is reached


def test_a_voltage_that_drops_before_the_current_is_read_has_the_fallback_cutoff():
    frames = [
        frame(n, [12.4] * 4 if n < 10 else [10.7] * 4, -1.0, ages_s=(0, 0, n)) for n in range(30)
    ]
    assert cutoff_s(frames) is None


@pytest.mark.parametrize("voltage_v", [SUM, None])
def test_float_voltages_from_before_an_outage_are_no_fault(voltage_v):
    frames = [
        frame(
            n,
            FLOATING if n < 70 else HEALTHY,
            0.02 if n < 10 else -48.0,
            voltage_v=voltage_v,
            ages_s=(min(n, 61), min(n, 61), 0),
        )
        for n in range(200)
    ]
    assert codes(frames) == set()


@pytest.mark.parametrize(("step_v", "alarmed"), [(0.1, False), (0.01, True)])
def test_coarse_steps_widen_the_tolerance(step_v, alarmed):
    frames = [frame(n, HEALTHY, voltage_v=46.4 + 0.45 * (n > 9), step_v=step_v) for n in range(20)]
    assert bool(codes(frames)) is alarmed


def test_an_unread_jar_is_not_given_the_rounding_of_the_others():
    frames = [frame(n, [10.6, None, 10.6, 10.6], voltage_v=41.9, step_v=0.25) for n in range(20)]
    assert cutoff_s(frames) is None


@pytest.mark.parametrize("faulty", ["jar", "string"])
def test_a_known_fault_outlasts_a_scan_across_a_load_step(faulty):
    def scan(n):
        true_v = 11.6 if n < 20 else 12.2
        jar_v = [true_v, true_v - 2.0 * (n >= 10 and faulty == "jar"), true_v, true_v]
        string_v = 4 * true_v - 2.0 * (n >= 10 and faulty == "string")
        return frame(n, jar_v, -48.0 if n < 20 else -6.0, voltage_v=string_v, ages_s=(0, 0, 9))

    frames = [scan(n) for n in range(26)]
    last = list(readings(SPEC, frames))[-1]
    assert last.strings[0].checks.load.mixed
    assert last.strings[0].best_v == pytest.approx([12.2] * 4, abs=0.05)
    assert [fault.code for fault in last.faults] == [f"{faulty}_sensor"]


def test_jars_that_show_an_outage_one_after_another_are_no_fault():
    def scan(n):
        jar_v = [11.6 if n >= 10 + 2 * jar else 13.6 for jar in range(4)]
        string_v, current_a = (46.4, -48.0) if n >= 19 else (54.4, 0.02)
        return frame(n, jar_v, current_a, voltage_v=string_v, lag_s=10)

    assert codes(map(scan, range(60))) == set()


def test_a_string_channel_that_is_proved_faulty_is_not_used_across_a_load_step():
    found, reading = {"a": SensorFaults(string=True)}, None
    for n, current_a in enumerate([-48.0, -48.0, -6.0]):
        scan = frame(n, [11.6, None, 11.6, 11.6], current_a, voltage_v=44.0, ages_s=(0, 0, 9))
        reading = check_frame(SPEC, scan, n, reading, found)
    assert reading.strings[0].checks.load.mixed
    assert reading.strings[0].best_v == [11.6, None, 11.6, 11.6]
