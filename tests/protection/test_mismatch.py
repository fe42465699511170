import pytest

from jarwatch_protection.mismatch import Mismatch, SumCalibration, first_gain
from jarwatch_protection.scans import Load, StringScan
from tests.support.frames import last_reading, make_frame, make_spec


@pytest.mark.parametrize(
    ("jars_v", "string_v", "gain"),
    [
        ([2.0] * 4, 8.16, 1.02),
        ([2.0] * 4, 8.18, None),
        ([2.0] * 4, 7.84, 0.98),
        ([2.0] * 4, 7.82, None),
        ([2.0, 2.0, 2.0, 1.96], 8.06, 8.06 / 7.96),
        ([2.0, 2.0, 2.0, 1.98], 8.01, 8.01 / 7.98),
        ([2.0, 2.0, 2.0, 1.94], 8.04, None),
        ([2.0, 2.0, 2.0, 2.06], 7.96, None),
        ([0.0] * 4, 8.0, None),
    ],
)
def test_a_first_mismatch_is_the_gain_unless_it_is_large_or_fits_one_jar(jars_v, string_v, gain):
    learnt = first_gain(SumCalibration(), StringScan(jars_v, string_v, 0.0))
    assert (learnt and learnt.gain) == pytest.approx(gain)


def after(*stages):
    """The string after 10 s of each (jars' voltage, current, drop in the links, second jar)."""
    frames = [
        make_frame(10 * index + second, [v, jar_v, v, v], current_a, voltage_v=4 * v - drop_v)
        for index, (v, current_a, drop_v, jar_v) in enumerate(stages)
        for second in range(10)
    ]
    return last_reading(make_spec(), frames).strings[0]


FLOAT = (13.6, 0.0, 0.0, 13.6)


@pytest.mark.parametrize(("drop_v", "are_links"), [(0.47, True), (0.49, False), (-0.3, False)])
def test_a_mismatch_that_comes_with_the_load_is_the_links_if_they_can_drop_it(drop_v, are_links):
    string = after(FLOAT, (11.6, -48.0, drop_v, 11.6))
    assert (string.voltage_v is not None) is are_links


def test_the_links_are_not_learnt_again_while_a_jar_is_unread():
    string = after(
        FLOAT, (12.0, -24.0, 0.2, 12.0), (12.0, -24.0, 0.2, None), (11.6, -48.0, 0.47, None)
    )
    assert string.best_v[1] == pytest.approx(11.6 - 0.07, abs=0.005)


@pytest.mark.parametrize(
    ("hours", "share", "valid"), [(5.9, 0.01, False), (6.1, 0.01, True), (24, 0.03, False)]
)
def test_a_small_mismatch_that_lasts_six_hours_on_float_is_a_new_calibration(hours, share, valid):
    frames = [make_frame(t, [13.6] * 4, 0.02) for t in range(10)]
    times_s = [*range(10, 20), *range(300, round(hours * 3600), 120)]
    frames += [make_frame(t, [13.6] * 4, 0.02, voltage_v=54.4 * (1 + share)) for t in times_s]
    assert (not last_reading(make_spec(), frames).faults) is valid


@pytest.mark.parametrize(("drop_v", "best_v"), [(0.4, 11.6), (0.6, 11.0)])
@pytest.mark.parametrize("float_v", [13.6, 14.2])
def test_the_links_are_learnt_for_the_first_time_even_while_a_jar_is_unread(
    float_v, drop_v, best_v
):
    """The unread jar may stand above its peers on float. That is no part of the links' drop."""
    string = after(FLOAT, (13.6, 0.0, 13.6 - float_v, None), (11.6, -48.0, drop_v, None))
    assert string.best_v[1] == pytest.approx(best_v, abs=0.005)


@pytest.mark.parametrize(("swing_v", "noise_v"), [(0.01, 0.0034), (0.03, 0.0102), (0.3, 0.014)])
def test_a_very_noisy_channel_widens_the_tolerance_only_so_far(swing_v, noise_v):
    frames = [make_frame(t, [13.6] * 4, voltage_v=54.4 + swing_v * (-1) ** t) for t in range(60)]
    calibration = last_reading(make_spec(), frames).strings[0].checks.channels.calibration
    assert calibration.noise_v == pytest.approx(noise_v, abs=0.0001)


def test_the_links_are_learnt_when_the_load_falls_too():
    assert after((11.6, -48.0, 0.4, 11.6), (12.2, -12.0, 0.1, 12.2)).voltage_v is not None


@pytest.mark.parametrize("drop_v", [0.4, -0.4])
def test_the_links_of_a_long_string_may_drop_very_little_for_each_jar(drop_v):
    frames = [make_frame(t, [13.6] * 40) for t in range(10)]
    frames += [make_frame(t, [11.6] * 40, -48.0, voltage_v=464 - drop_v) for t in range(10, 20)]
    assert last_reading(make_spec(40), frames).faults == []


@pytest.mark.parametrize(
    ("boot_id", "current_a", "mains", "learnt"),
    [
        ("b1", 0.02, True, True),
        ("b2", -48.0, False, True),
        ("b2", -0.05, True, False),
        ("b2", 0.02, None, False),
    ],
)
def test_the_gain_is_learnt_anew_after_a_restart_but_not_in_an_outage(
    boot_id, current_a, mains, learnt
):
    frames = [make_frame(t, [12.4] * 4, current_a, mains=mains) for t in range(10)]
    frames.append(make_frame(10, [12.4] * 4, current_a, mains=mains, boot_id=boot_id))
    assert last_reading(make_spec(), frames).strings[0].checks.channels.calibration.learnt is learnt


@pytest.mark.parametrize(("low_scans", "value_v"), [(2, 0.0), (3, -0.01)])
def test_within_the_noise_the_mismatch_is_the_median_of_five_scans(low_scans, value_v):
    mismatch = Mismatch(SumCalibration(noise_v=0.01), recent_v=(0.0,) * 5)
    for _ in range(low_scans):
        mismatch = mismatch.then([StringScan([2.0] * 4, 7.99, 0.0)], Load())
    assert mismatch.value_v == pytest.approx(value_v)


def test_the_newest_scan_counts_towards_the_noise():
    scans = [StringScan([2.0] * 4, string_v, 0.0) for string_v in (8.0, 8.0, 8.004)]
    before = Mismatch(SumCalibration(learnt=True), recent_v=(0.0,) * 5, steady=scans[0])
    after = before.then(scans, Load(steady_frames=9))
    assert after.calibration.noise_v == pytest.approx(0.002, abs=0.0001)


@pytest.mark.parametrize(("drop_v", "unseen_v"), [(0.06, 0.01), (-0.06, 0.01), (0.9, 0.05)])
def test_a_mismatch_of_either_sign_may_be_a_fault_that_is_not_found_yet(drop_v, unseen_v):
    string = after((11.6, -48.0, 0.0, 11.6), (11.6, -48.0, drop_v, 11.6))
    assert string.unseen_v_per_cell == pytest.approx(unseen_v, abs=0.001)


def test_a_drift_counts_from_where_the_mismatch_was_when_the_discharge_began():
    def frame(t):
        string_v = 46.4 - 0.06 * (t >= 5) + 0.004 * max(t - 20, 0)
        return make_frame(t, [11.6] * 4, -48.0 if t >= 10 else 0.0, voltage_v=string_v)

    string = last_reading(make_spec(), [frame(t) for t in range(46)]).strings[0]
    assert string.checks.channels.mismatch.value_v == pytest.approx(0.007, abs=0.002)
    assert string.unseen_v_per_cell == pytest.approx(0.017, abs=0.002)
