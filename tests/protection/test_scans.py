import pytest

from jarwatch_protection.scans import StringScan, most_have_stepped, peer_level_v
from tests.support.frames import last_reading, make_frame, make_spec


@pytest.mark.parametrize(("but", "level_v"), [(None, 2.0), (0, 2.1), (2, 2.0)])
def test_the_peers_level_is_the_higher_median_without_the_jar_itself(but, level_v):
    assert peer_level_v([1.9, 2.0, 2.1], but) == level_v


def test_a_jar_is_not_its_own_peer():
    assert peer_level_v([1.9, 2.0, 2.1, 2.2], 1) == 2.1


@pytest.mark.parametrize("step_v", [0.04, -0.04])
@pytest.mark.parametrize(("jars", "stepped"), [(3, True), (2, False)])
def test_a_load_step_shows_in_more_than_half_of_the_channels(step_v, jars, stepped):
    after = StringScan([2.0 + step_v] * jars + [2.0] * (3 - jars), 6.0, 0.0)
    assert most_have_stepped(StringScan([2.0] * 3, 6.0, 0.0), after) is stepped


@pytest.mark.parametrize(("current_a", "stepped"), [(None, True), (-48.0, False)])
def test_the_voltages_show_a_load_step_only_where_the_current_may_miss_it(current_a, stepped):
    frames = [
        make_frame(t, [v] * 4, current_a, mains=False) for t, v in enumerate([11.9, 11.9, 11.5])
    ]
    assert bool(last_reading(make_spec(), frames).strings[0].checks.load.unsteady_for_s) is stepped
