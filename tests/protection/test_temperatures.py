import pytest

from tests.support.frames import last_reading, make_frame, make_spec


def after(*temperatures):
    """The reading after frames of these (jar probes, ambient)."""
    frames = [
        make_frame(t, [13.6] * 4, 0.02, jar_c=jar_c, ambient_c=ambient_c, mains=True)
        for t, (jar_c, ambient_c) in enumerate(temperatures)
    ]
    return last_reading(make_spec(), frames)


@pytest.mark.failure(11)
@pytest.mark.parametrize(
    ("frames", "valid"),
    [
        ([(None, -35.0)], True),
        ([(None, -35.1)], False),
        ([(None, 85.0)], False),
        ([(None, 110.0)], True),
        ([(None, 110.1)], False),
        ([(25.0, 55.0)], True),
        ([(25.0, 55.1)], False),
        ([([20.0, 25.0, 25.0, 25.0], 55.0)], True),
        ([(5.0, 40.0)], True),
        ([(5.0, 40.1)], False),
        ([([25.0, None, None, None], 60.0)], True),
        ([(None, 30.0), (None, 10.0)], True),
        ([(None, 30.0), (None, 9.9)], False),
        ([(30.0, 30.0), (30.0, 9.9)], True),
    ],
)
def test_the_ambient_is_valid_unless_its_range_the_jars_or_its_past_contradict_it(frames, valid):
    reading = after(*frames)
    assert reading.ambient_c == (frames[-1][1] if valid else None)
    assert any("ambient probe" in fault.message for fault in reading.faults) is not valid


@pytest.mark.failure(11)
@pytest.mark.parametrize(("before_c", "held_c"), [(35.0, 35.0), (10.0, 25.0), (None, None)])
def test_a_failed_ambient_probe_never_raises_the_charge_voltage(before_c, held_c):
    assert after((None, before_c), (None, -127.0)).hottest_c == held_c


@pytest.mark.parametrize(("probe_c", "valid_c"), [(0.0, 0.0), (-0.1, None)])
def test_no_jar_is_more_than_30_degrees_colder_than_the_room(probe_c, valid_c):
    assert after(([probe_c, 30.0, 30.0, 30.0], 30.0)).strings[0].jar_c[0] == valid_c


@pytest.mark.parametrize(("probe_c", "hottest_c"), [(10.0, 10.0), (9.9, 30.0)])
def test_the_only_probe_cannot_cool_by_more_than_20_degrees_at_once(probe_c, hottest_c):
    others = [None] * 3
    assert after(([30.0, *others], None), ([probe_c, *others], None)).hottest_c == hottest_c


def test_the_other_probes_give_the_string_s_temperature_when_one_fails():
    assert after(([-127.0, 30.0, 35.0, 40.0], 20.0)).strings[0].temperature_c == 35.0


@pytest.mark.parametrize(
    ("hours", "ambient_c", "valid"), [(1, 25.0, False), (3, 25.0, True), (9, 31.0, False)]
)
def test_a_lone_probe_that_fell_is_valid_again_if_the_room_agrees_for_long(hours, ambient_c, valid):
    frames = [
        make_frame(600 * n, [13.6], 0.02, jar_c=25.0 if n else 55.0, ambient_c=ambient_c)
        for n in range(6 * hours + 1)
    ]
    assert (last_reading(make_spec(1), frames).strings[0].jar_c == [25.0]) is valid


def test_a_failed_probe_is_held_for_charging_but_not_shown():
    reading = after(([40.0, 30.0, 30.0, 30.0], 22.0), ([None, 30.0, 30.0, 30.0], 22.0))
    assert (reading.hottest_c, reading.measured_c) == (40.0, 30.0)
    assert after((40.0, 22.0), (None, 22.0)).measured_c == 22.0
