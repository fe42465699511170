"""Which channel a mismatch is put down to. Voltages here are per cell."""

import pytest

from jarwatch_protection.mismatch import Mismatch, SumCalibration
from jarwatch_protection.proofs import Rises
from jarwatch_protection.scans import Load, StringScan
from jarwatch_protection.voltages import Channels, ValidVoltages, check_channels
from tests.support.frames import last_reading, make_frame, make_spec, readings

LOADED = Load(True, 2.0, 1.0, 0.5)
CALIBRATED = Channels(mismatch=Mismatch(SumCalibration(learnt=True)))
DISPUTED = CALIBRATED._replace(verdict=ValidVoltages(worst_v=1.8))


def after(*scans, channels=CALIBRATED, load=LOADED):
    """Each scan is the jars and the string."""
    for jars_v, string_v in scans:
        scan = StringScan(jars_v, string_v, load.rate_c)
        channels = check_channels(channels, scan, load, [25.0] * len(jars_v))
    return channels


@pytest.mark.parametrize(("jar_v", "string_v"), [(1.9, 1.91), (1.91, 1.9)])
def test_a_single_jar_gets_the_higher_of_two_measurements_that_agree(jar_v, string_v):
    assert after(([jar_v], string_v)).verdict.jars_v == [pytest.approx(1.91, abs=1e-4)]


@pytest.mark.parametrize(
    ("jars_v", "faulty_jars", "string_is_valid"),
    [([2.0, 1.9], {0}, True), ([1.8, 1.9], {0}, True), ([1.8, 1.8], set(), False)],
)
def test_of_two_jars_one_may_be_faulty_but_not_both(jars_v, faulty_jars, string_is_valid):
    verdict = after((jars_v, 3.8)).verdict
    assert (verdict.faulty_jars, verdict.string_is_valid) == (faulty_jars, string_is_valid)


@pytest.mark.parametrize(("cleared", "jar_v"), [(set(), 1.9), ({1}, 1.7)])
def test_a_low_jar_whose_channel_is_proved_good_is_not_raised_by_the_string(cleared, jar_v):
    before = CALIBRATED._replace(rises=Rises(cleared=frozenset(cleared)))
    verdict = after(([1.9, 1.7, 1.9, 1.9], 7.6), channels=before).verdict
    assert verdict.jars_v[1] == pytest.approx(jar_v)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("mismatch_v", "disputed"), [(0.011, False), (0.012, True)])
def test_a_dispute_and_what_it_has_proved_last_until_half_of_the_tolerance(
    sign, mismatch_v, disputed
):
    before = DISPUTED._replace(rises=Rises(cleared=frozenset({1})))
    channels = after(([1.9] * 4, 7.6 + sign * mismatch_v), channels=before)
    assert (channels.verdict.worst_v is not None, bool(channels.rises.cleared)) == (disputed,) * 2


def test_a_disputed_string_confirms_no_scan():
    scan = StringScan([1.9] * 4, 7.6, 2.0)
    assert (CALIBRATED.adds_up(scan), DISPUTED.adds_up(scan)) == (True, False)


@pytest.mark.parametrize(("scans", "faulty_jars"), [(2, {1}), (3, set())])
def test_a_proved_channel_stays_out_until_three_scans_fit(scans, faulty_jars):
    channels = after(*[([1.9] * 4, 7.6)] * scans, channels=CALIBRATED._replace(proved=1))
    assert channels.verdict.faulty_jars == faulty_jars


@pytest.mark.parametrize(("first_v", "worst_v"), [(1.9, 0.3), (None, None)])
def test_a_string_that_is_far_too_low_gives_no_worst_case_beside_an_unread_jar(first_v, worst_v):
    verdict = after(([first_v, 1.9, 1.9, 1.9], 6.0)).verdict
    assert (verdict.worst_v, verdict.conflict) == (pytest.approx(worst_v), first_v is None)


@pytest.mark.parametrize(("load", "jar_v"), [(LOADED, 0.2), (Load(), None)])
def test_with_no_string_a_very_low_first_reading_is_valid_only_under_load(load, jar_v):
    assert after(([1.9, 0.2], None), load=load).verdict.jars_v == [1.9, jar_v]


@pytest.mark.parametrize(("read_v", "jar_v"), [(1.851, 1.851), (1.849, None)])
def test_once_the_string_has_died_a_faulty_jar_is_cleared_by_its_peers(read_v, jar_v):
    verdict = after(([1.9, 1.7, 1.9, 1.9], 7.6), ([1.9, read_v, 1.9, 1.9], None)).verdict
    assert verdict.jars_v[1] == jar_v


@pytest.mark.parametrize(("low_v", "faulty_jars"), [(1.849, {3, 4, 5}), (1.851, set())])
def test_several_jars_are_faulty_only_if_they_read_lower_than_healthy_jars_do(low_v, faulty_jars):
    assert after(([1.9] * 3 + [low_v] * 3, 11.4)).verdict.faulty_jars == faulty_jars


@pytest.mark.parametrize(("jar_v", "valid"), [(-3.5, True), (-0.5, False), (-11.0, False)])
def test_a_reversed_jar_is_valid_on_its_own_channel_alone(jar_v, valid):
    frames = [make_frame(n, [11.0, jar_v, 11.0, 11.0], -48.0, voltage_v=None) for n in (0, 1)]
    lowest_v = last_reading(make_spec(), frames).strings[0].lowest_v
    assert lowest_v == pytest.approx(jar_v if valid else 11.0)


def test_a_channel_that_dips_now_and_then_under_a_pulsing_load_is_measured_through_the_string():
    def frame(n):
        true_v, current_a = (11.4, -48.0) if n % 3 else (12.0, -5.0)
        jar_v = [true_v, true_v - 3.0 * (n > 9 and n % 4 == 0), true_v, true_v]
        return make_frame(n, jar_v, current_a, voltage_v=4 * true_v)

    lowest_v = [
        reading.strings[0].lowest_v for reading in readings(make_spec(), map(frame, range(40)))
    ]
    assert min(lowest_v) == pytest.approx(11.4, abs=0.05)


def test_a_string_that_would_reverse_an_unread_jar_counts_as_a_second_fault():
    frames = [make_frame(n, [11.0, None, 11.0, 11.0], -48.0, voltage_v=29.5) for n in (0, 1)]
    string = last_reading(make_spec(), frames).strings[0]
    assert string.lowest_v == pytest.approx(11.0)
    assert string.checks.channels.verdict.conflict
