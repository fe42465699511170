import pytest

from tests.support.frames import last_reading, make_frame, make_spec, make_string

FLOAT = ([13.6] * 4, 0.02)
LOADED = ([11.6] * 4, -24.0)
RESTING = ([12.8] * 4, 0.0)
OPEN_CELL = ([12.8, 8.0, 12.8, 12.8], 0.0)


def string_of(name, jar_v, current_a, bus_v=None):
    """`bus_v` is what the string's channel reads, if it is on the bus side of the breaker."""
    voltage_v = bus_v or (None if None in jar_v else sum(jar_v))
    return make_string(jar_v, current_a, name=name, voltage_v=voltage_v)


def after(*stages):
    """The reading after 10 s of each stage. A stage gives each string's jars and current."""
    spec = make_spec(strings=dict.fromkeys("ab"[: len(stages[0])], len(stages[0][0][0])))
    frames = [
        make_frame(
            10 * index + second,
            strings=[string_of(name, *each) for name, each in zip("ab", stage, strict=False)],
            mains=(stage[-1][1] or 0.0) > -1,
        )
        for index, stage in enumerate(stages)
        for second in range(10)
    ]
    return last_reading(spec, frames)


def faults(reading):
    return {(fault.code, fault.string, fault.jar) for fault in reading.faults}


@pytest.mark.failure(31, 32)
@pytest.mark.parametrize(("idle", "jar"), [(OPEN_CELL, 2), (RESTING, None)])
def test_a_string_that_rests_beside_a_loaded_one_is_open_and_has_no_cutoff(idle, jar):
    reading = after((LOADED, LOADED), (idle, LOADED))
    assert faults(reading) == {("string_open", "a", jar)}
    assert [string.lowest_v for string in reading.strings] == [None, 11.6]
    assert (reading.voltage_v, reading.on_battery) == (46.4, True)


@pytest.mark.parametrize(("jar_v", "code"), [(11.82, "string_open"), (11.80, "current_sensor")])
def test_an_idle_string_that_is_as_low_as_the_loaded_one_has_a_dead_sensor(jar_v, code):
    reading = after((([jar_v] * 4, 0.0), LOADED))
    assert faults(reading) == {(code, "a", None)}


def test_a_string_with_a_dead_sensor_takes_no_higher_cutoff_than_the_loaded_one():
    first, second = after((([11.0] * 4, 0.1), ([11.0] * 4, -48.0))).strings
    assert first.cutoff_v_per_cell == second.cutoff_v_per_cell == pytest.approx(1.70)


def test_a_lone_jar_that_follows_the_bus_with_no_current_is_alarmed_as_open():
    assert faults(after((([11.6], 0.0), ([11.6], -24.0)))) == {("string_open", "a", None)}


def test_a_string_that_is_charged_by_the_other_is_no_fault():
    assert not faults(after((([11.6] * 4, 1.0), LOADED)))


@pytest.mark.parametrize(
    ("then", "still_open"),
    [
        ((([12.45] * 4, 0.0), LOADED), True),
        ((([12.40] * 4, 0.0), LOADED), False),
        ((([12.8] * 4, -0.47), LOADED), True),
        ((([12.8] * 4, -0.49), LOADED), False),
        ((([12.8] * 4, None), LOADED), True),
        ((([None] * 4, 0.0), LOADED), True),
        ((([13.6] * 4, None), FLOAT), True),
        ((RESTING, ([12.0] * 4, 2.4)), True),
        ((([13.19] * 4, 0.0), FLOAT), True),
        ((([13.21] * 4, 0.0), FLOAT), False),
    ],
)
def test_a_string_stays_open_until_a_current_or_its_voltage_shows_otherwise(then, still_open):
    assert after((RESTING, LOADED), then).strings[0].is_open is still_open


@pytest.mark.failure(32)
@pytest.mark.parametrize(
    ("own_v", "other_v", "is_open"),
    [(13.0, 13.31, True), (13.0, 13.29, False), (12.7, 13.21, True), (12.7, 13.19, False)],
)
def test_a_string_that_stays_below_a_charged_one_is_open(own_v, other_v, is_open):
    reading = after((([own_v] * 4, 0.0), ([other_v] * 4, 0.02)))
    assert [string.is_open for string in reading.strings] == [is_open, False]


@pytest.mark.failure(33)
@pytest.mark.parametrize(
    ("jar_v", "current_a", "is_open"),
    [
        (15.01, 0.0, True),
        (14.99, 0.0, False),
        (16.51, 0.1, True),
        (16.49, 0.1, False),
        (16.51, 0.16, False),
    ],
)
def test_a_very_high_jar_with_no_current_has_an_open_cell(jar_v, current_a, is_open):
    reading = after([([12.8, 12.8, jar_v, 12.8], current_a)])
    assert faults(reading) == ({("string_open", "a", 3)} if is_open else set())


@pytest.mark.failure(34)
@pytest.mark.parametrize(("jar_v", "dead"), [(9.59, True), (9.61, False)])
def test_a_jar_under_1_6_v_a_cell_with_no_load_is_dead(jar_v, dead):
    reading = after([([12.8, jar_v, 12.8, 12.8], 0.0)])
    assert faults(reading) == ({("jar_dead", "a", 2)} if dead else set())


@pytest.mark.failure(31, 32)
@pytest.mark.parametrize("jars", [1, 4])
@pytest.mark.parametrize("on_the_bus_side", [False, True])
@pytest.mark.parametrize(
    ("current_a", "is_open"), [(None, True), (0.47, True), (-0.47, True), (-0.49, False)]
)
def test_an_open_string_is_found_with_no_current_reading_or_an_offset_of_2_percent(
    jars, on_the_bus_side, current_a, is_open
):
    loaded = ([11.6] * jars, -24.0)
    idle = ([12.8] * jars, current_a, 11.6 * jars if on_the_bus_side else None)
    reading = after((loaded, loaded), (idle, loaded))
    assert [string.is_open for string in reading.strings] == [is_open, False]
    if is_open:
        assert {code for code, _, _ in faults(reading)} - {"current_sensor"} == {"string_open"}


@pytest.mark.parametrize("bus_v", [None, 11.6])
def test_a_lone_jar_with_an_open_cell_has_no_cutoff(bus_v):
    loaded = ([11.6], -24.0)
    reading = after((loaded, loaded), (([7.0], 0.0, bus_v), loaded))
    assert [string.lowest_v for string in reading.strings] == [None, 11.6]


@pytest.mark.parametrize(("own_v", "is_open"), [(12.8, True), (13.6, False)])
def test_a_channel_on_the_bus_side_hides_no_open_string_on_float(own_v, is_open):
    reading = after((FLOAT, FLOAT), (([own_v] * 4, 0.0, 54.4), FLOAT))
    assert [string.is_open for string in reading.strings] == [is_open, False]


@pytest.mark.parametrize("current_a", [0.0, None])
@pytest.mark.parametrize(("first_v", "lowest_v"), [(11.6, 9.8), (12.2, None)])
def test_a_weak_jar_keeps_its_cutoff_if_its_string_sagged_with_a_dead_current_sensor(
    current_a, first_v, lowest_v
):
    """The other jars then stand above the bus, as those of an open string do."""
    weak = ([12.2, 9.8, 12.2, 12.2], current_a)
    reading = after((([first_v] * 4, current_a), LOADED), (weak, LOADED))
    assert reading.strings[0].lowest_v == lowest_v


@pytest.mark.parametrize(("load_a", "is_open"), [(-7.1, True), (-7.3, False)])
def test_only_a_clear_load_shows_that_a_string_with_no_current_sags_with_the_other(load_a, is_open):
    first = (([12.3] * 4, 0.0), ([12.3] * 4, load_a))
    assert after(first, (([12.3] * 4, 0.0), LOADED)).strings[0].is_open is is_open


def test_a_very_high_jar_that_only_the_string_s_channel_shows_is_no_open_cell():
    assert not after([([12.8, 12.8, None, 12.8], 0.0, 54.4)]).strings[0].is_open


HALF = ([11.9] * 4, -12.0)


@pytest.mark.parametrize("reads_a", [None, 0.0, -3.0, 3.0])
def test_a_cell_that_opens_is_seen_whatever_its_faulty_current_sensor_reads(reads_a):
    reading = after((([11.9] * 4, reads_a), HALF), ((OPEN_CELL[0], reads_a), LOADED))
    assert ("string_open", "a", 2) in faults(reading)
    assert reading.strings[0].lowest_v is None


@pytest.mark.parametrize(("reads_a", "still_open"), [(-5.9, True), (2.0, True), (-6.1, False)])
def test_an_open_cell_stays_open_while_its_current_sensor_drifts(reads_a, still_open):
    reading = after((OPEN_CELL, LOADED), ((OPEN_CELL[0], reads_a), LOADED))
    assert reading.strings[0].is_open is still_open


def test_one_low_scan_does_not_show_that_an_open_string_gives_current():
    spec = make_spec(strings={"a": 4, "b": 4})
    scans = [OPEN_CELL[0]] * 5 + [[0.7 * v for v in OPEN_CELL[0]]] + [OPEN_CELL[0]] * 3
    frames = [
        make_frame(n, strings=[string_of("a", jar_v, 0.0), string_of("b", *LOADED)], mains=False)
        for n, jar_v in enumerate(scans)
    ]
    assert last_reading(spec, frames).strings[0].is_open


@pytest.mark.parametrize("other", [LOADED, FLOAT])
def test_an_open_string_stays_open_while_its_jars_are_unread(other):
    assert after((OPEN_CELL, LOADED), (([None] * 4, 0.0), other)).strings[0].is_open


def test_a_wire_that_steps_loose_does_not_close_an_open_string_of_two():
    loaded = ([11.0] * 2, -48.0)
    reading = after((([13.0, 9.0], 0.0), loaded), (([12.0, 10.0], 0.0), loaded))
    assert reading.strings[0].is_open


def test_a_cell_that_opens_in_a_string_of_two_with_no_current_reading_is_no_loose_wire():
    reading = after(
        (([11.8] * 2, None), ([11.8] * 2, -12.0)), (([12.8, 10.2], None), ([11.5] * 2, -24.0))
    )
    assert reading.strings[0].is_open


@pytest.mark.parametrize("reads_a", [None, 0.0])
@pytest.mark.parametrize(("rebound_v", "lowest_v"), [(0.0, 10.6), (0.3, None)])
def test_a_weak_string_whose_current_vanishes_is_open_only_if_its_jars_rebound(
    reads_a, rebound_v, lowest_v
):
    """Its good jars stand above the bus in both cases."""
    then_v = [12.0 + rebound_v, 10.6 - 3 * rebound_v, 12.0 + rebound_v, 12.0 + rebound_v]
    reading = after((([12.0, 10.6, 12.0, 12.0], -12.0), LOADED), ((then_v, reads_a), LOADED))
    assert reading.strings[0].lowest_v == lowest_v


def test_a_cell_that_opens_is_seen_while_the_other_string_s_current_sensor_is_dead():
    reading = after((HALF, (HALF[0], None)), (OPEN_CELL, (LOADED[0], None)))
    assert [string.is_open for string in reading.strings] == [True, False]


def test_a_zero_that_the_jars_contradict_is_no_current_reading():
    string = after((HALF, HALF), ((HALF[0], 0.0), HALF)).strings[0]
    assert (string.current_a, string.is_open) == (None, False)


def test_a_cell_that_opens_is_seen_while_the_other_string_s_sensor_is_stuck_at_zero():
    reading = after((HALF, HALF), (HALF, (HALF[0], 0.0)), (OPEN_CELL, (LOADED[0], 0.0)))
    assert [string.is_open for string in reading.strings] == [True, False]
