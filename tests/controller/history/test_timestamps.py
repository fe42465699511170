import pytest

from jarwatch_controller.history.timestamps import Anchor, SteadyClock

NOW = 1_800_000_000_000
HOUR, DAY = 3_600_000, 86_400_000


def dates(claim, *, frames=200, speed=1.0, fast=False):
    """The dates, from NOW, of frames a second of uptime apart that arrive 20 ms late."""
    anchor = Anchor.of_live(500, claim(0), NOW + 20, fast=fast)
    return [
        anchor.date_live(500 + n, claim(n), NOW + 20 + round(1000 * n / speed)) - NOW
        for n in range(frames)
    ]


def test_a_sane_time_is_honoured_to_the_millisecond():
    assert dates(lambda n: NOW + 1000 * n + n % 7) == [1000 * n + n % 7 for n in range(200)]


@pytest.mark.failure(20)
@pytest.mark.parametrize("speed", [1, 100])
@pytest.mark.parametrize("step_ms", [-14 * DAY, HOUR, -20_000])
def test_a_clock_that_steps_is_not_followed(step_ms, speed):
    found = dates(lambda n: NOW + 1000 * n + step_ms * (50 <= n < 150), speed=speed)
    assert found == [1000 * n for n in range(200)]


@pytest.mark.failure(20)
@pytest.mark.parametrize("wrong_ms", [-NOW, -14 * DAY, -HOUR, HOUR])
def test_a_clock_is_used_only_once_it_has_synchronised(wrong_ms):
    found = dates(lambda n: NOW + 1000 * n + wrong_ms * (n < 100))
    assert found == pytest.approx([1000 * n for n in range(200)], abs=20)


@pytest.mark.parametrize("speed", [1, 100])
def test_frames_with_no_time_are_spaced_by_their_uptime(speed):
    assert dates(lambda n: None, speed=speed) == [1000 * n + 20 for n in range(200)]


def test_a_rush_of_frames_from_the_recent_past_keeps_its_times():
    found = dates(lambda n: NOW - HOUR + 1000 * n, speed=100, fast=True)
    assert found == [1000 * n - HOUR for n in range(200)]
    assert dates(lambda n: NOW - 14 * DAY + 1000 * n, speed=100, fast=True)[0] == 20


def test_a_true_time_in_whole_seconds_is_honoured_and_each_reading_keeps_its_own():
    found = dates(lambda n: NOW + n // 50 * 1000, speed=50)
    assert found == sorted(set(found))
    assert found[-1] < 4000


def test_a_clock_that_has_stopped_is_soon_ignored():
    assert dates(lambda n: NOW)[-1] == pytest.approx(199_000, abs=5000)


@pytest.mark.parametrize("speed", [0.9, 1.01])
def test_an_uptime_that_drifts_is_pulled_back_to_the_wall(speed):
    found = dates(lambda n: None, frames=20_000, speed=speed)
    assert max(abs(ms - 1000 * n / speed) for n, ms in enumerate(found)) < 40_000


@pytest.mark.parametrize("uptime_s", [0.0, 9e9])
def test_an_absurd_uptime_moves_no_reading(uptime_s):
    anchor = Anchor.of_live(10, None, NOW)
    uptimes = [10, 11, uptime_s, 13]
    found = [anchor.date_live(u, None, NOW + 1000 * n) for n, u in enumerate(uptimes)]
    assert found == [NOW + 1000 * n for n in range(4)]


@pytest.mark.parametrize("wrong_ms", [0, -14 * DAY])
def test_a_reading_has_one_date_whether_it_comes_live_or_late(wrong_ms):
    claims = [NOW + 1000 * n + n % 5 + wrong_ms * (n > 20) for n in range(60)]
    anchor = Anchor.of_live(0, claims[0], NOW + 30)
    live = [anchor.date_live(n, claim, NOW + 1000 * n + 30) for n, claim in enumerate(claims)]
    recalled = Anchor(anchor.start_ms, anchor.uptime_s, anchor.last_ms)
    assert [recalled.date_late(n, claim) for n, claim in enumerate(claims)] == live


@pytest.mark.parametrize(
    ("claimed_ms", "start_ms"),
    [
        (NOW - 2 * HOUR, NOW - 2 * HOUR),
        (None, NOW - 600_000),
        (NOW - 4 * HOUR, NOW - 600_000),
        (NOW + HOUR, NOW - 600_000),
    ],
)
def test_a_boot_never_heard_must_fit_between_the_one_before_and_now(claimed_ms, start_ms):
    others = [Anchor(NOW - DAY, last_ms=NOW - 3 * HOUR), Anchor(NOW - 60_000, last_ms=NOW)]
    assert Anchor.of_missed(600, claimed_ms, NOW, others).start_ms == start_ms


@pytest.mark.failure(20)
@pytest.mark.parametrize("step_s", [-14 * 86_400, 3600])
def test_the_controllers_own_clock_is_followed_only_once_its_step_has_lasted(step_s):
    clock = SteadyClock(1e9, 5000.0)
    clock.set(1e9 + 899 + step_s, 5899.0)
    assert clock.at_ms(5899.0) == (1e9 + 899) * 1000
    clock.set(1e9 + 900 + step_s, 5900.0)
    assert clock.at_ms(5900.0) == (1e9 + 900 + step_s) * 1000


def test_a_host_that_has_just_started_may_synchronise_at_once():
    clock = SteadyClock(100.0, 20.0)
    clock.set(1e9, 30.0)
    assert clock.at_ms(30.0) == 1e12
