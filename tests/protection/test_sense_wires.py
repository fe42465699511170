import pytest

from jarwatch_protection.scans import Load
from jarwatch_protection.sense_wires import Wires, check_wires
from tests.support.frames import last_reading, make_frame, make_spec


def after(shifts_v, jars=2, true_v=11.0, current_a=-48.0, every_s=1):
    """The string after a frame for each shift between its first two jars."""
    frames = [
        make_frame(n * every_s, [true_v + v, true_v - v, *[true_v] * (jars - 2)], current_a)
        for n, v in enumerate(shifts_v)
    ]
    return last_reading(make_spec(jars), frames).strings[0]


@pytest.mark.parametrize("frames", [30, 100])
def test_a_wire_that_creeps_between_two_jars_is_found_early_and_followed(frames):
    assert after([0.0095 * n for n in range(frames)]).lowest_v == pytest.approx(11.0, abs=0.07)


def test_a_wire_that_steps_twice_is_followed():
    assert after([0.0, 0.36, 0.72]).best_v == pytest.approx([11.0, 11.0])


def test_two_jars_that_part_slowly_on_charge_have_no_loose_wire():
    string = after([0.01 * n for n in range(90)], true_v=13.6, current_a=2.0)
    assert string.best_v == pytest.approx([14.49, 12.71])


@pytest.mark.parametrize(("every_s", "loose"), [(10, True), (11, False)])
def test_on_charge_a_small_step_is_a_loose_wire_only_between_quick_frames(every_s, loose):
    string = after([0.0, 0.36], true_v=13.6, current_a=2.0, every_s=every_s)
    assert (None in string.jar_v) is loose


def test_two_jars_that_mirror_each_other_about_equally_warm_peers_have_a_loose_wire():
    assert after([0.36], jars=4).best_v == pytest.approx([11.0] * 4)


def test_of_two_jars_the_lower_may_always_read_a_little_too_low():
    assert after([0.0]).unseen_v_per_cell == pytest.approx(0.01)


@pytest.mark.parametrize(("unsteady_for_s", "shifts_v"), [(0.0, {0: 0.04}), (30.0, {})])
def test_a_scan_across_a_load_step_shows_no_creep(unsteady_for_s, shifts_v):
    wires = Wires()
    for shift_v, left_s in (0.0, 0.0), (0.02, 0.0), (0.04, unsteady_for_s):
        load = Load(True, 2.0, 1.0, 0.5, unsteady_for_s=left_s)
        wires = check_wires(wires, [1.8 + shift_v, 1.8 - shift_v], load, [25.0] * 2, adds_up=None)
    assert wires.shifts_v == pytest.approx(shifts_v)


@pytest.mark.parametrize(("discharging", "offsets_v"), [(True, {1: 0.06}), (False, {})])
def test_a_jar_shows_itself_better_than_its_peers_only_under_load(discharging, offsets_v):
    load = Load(discharging, 2.0 * discharging, 1.0, 0.5)
    wires = check_wires(Wires(), [1.9, 1.96, 1.9, 1.9], load, [25.0] * 4, adds_up=True)
    assert wires.peer_offsets_v == pytest.approx(offsets_v)


@pytest.mark.parametrize("lighter_v", [11.3, 11.8])
def test_a_creeping_wire_between_two_jars_is_followed_across_a_load_step(lighter_v):
    loads = [(11.0, -48.0)] * 60 + [(lighter_v, -12.0)] * 120
    frames = [
        make_frame(n, [true_v + 0.008 * n, true_v - 0.008 * n], current_a)
        for n, (true_v, current_a) in enumerate(loads)
    ]
    string = last_reading(make_spec(2), frames).strings[0]
    assert string.lowest_v == pytest.approx(lighter_v, abs=0.1)


def test_a_flickering_wire_that_once_moved_unseen_does_not_part_two_equal_jars():
    scans = [([11.0, 11.0], -48.0), ([11.8, 10.2], -48.0), ([11.0, 11.0], -48.0)]
    scans += [([12.6, 11.0], -3.0)] * 6 + [([11.8, 11.8], -3.0)]
    frames = [make_frame(n, *scan) for n, scan in enumerate(scans)]
    assert last_reading(make_spec(2), frames).strings[0].best_v == pytest.approx([11.8, 11.8])


def test_a_repair_beside_a_weak_jar_on_float_is_no_new_fault():
    scans = [[13.2, 14.0, 13.5, 13.2]] * 3 + [[13.2, 14.3, 13.2, 13.2]] * 3
    frames = [make_frame(n, jar_v, 0.02) for n, jar_v in enumerate(scans)]
    assert not last_reading(make_spec(4), frames).faults


def test_a_wire_that_still_creeps_is_taken_to_have_parted_two_jars_before():
    assert after([0.5 + 0.0095 * n for n in range(40)]).lowest_v == pytest.approx(11.0, abs=0.07)


def test_a_creeping_wire_between_two_jars_is_followed_across_a_return_of_mains():
    loads = [(11.0, -48.0)] * 60 + [(12.6, 2.4)] * 60 + [(11.0, -48.0)] * 10
    frames = [
        make_frame(n, [true_v + 0.008 * n, true_v - 0.008 * n], current_a)
        for n, (true_v, current_a) in enumerate(loads)
    ]
    assert last_reading(make_spec(2), frames).strings[0].lowest_v == pytest.approx(11.0, abs=0.1)


@pytest.mark.parametrize(("crept_v", "loose"), [(0.42, True), (0.48, False)])
def test_a_step_that_levels_two_very_unlike_jars_is_a_wire_that_was_tightened(crept_v, loose):
    assert (None in after([crept_v] * 5 + [0.0] * 5).jar_v) is loose


def test_a_single_jar_shares_no_wire():
    reading = last_reading(make_spec(1), [make_frame(0, [11.0], -48.0)])
    assert reading.strings[0].unseen_v_per_cell == 0.0


def test_a_wire_that_creeps_unseen_between_pulses_is_followed_once_a_jar_reads_too_high():
    def frame(t):
        true_v, current_a = (11.6, -24.0) if t // 10 % 2 else (12.2, -7.0)
        return make_frame(t, [true_v + 0.002 * t, true_v - 0.002 * t], current_a, mains=False)

    string = last_reading(make_spec(2), [frame(t) for t in range(1200)]).strings[0]
    assert string.lowest_v == pytest.approx(11.6, abs=0.2)
