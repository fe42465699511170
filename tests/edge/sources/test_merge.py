import pytest

from jarwatch_edge.sources.base import Capability, Point, PointKind, Readout, Sample
from jarwatch_edge.sources.merge import Contribution, merge
from jarwatch_schemas.messages import Frame
from tests.support.rigs import make_rig
from tests.support.sources import make_source, scan_of

STRINGS = {"a": 2}
MAINS, VOLTAGE = Point(PointKind.MAINS), Point(PointKind.VOLTAGE_V, "a")
JAR_2, RIPPLE = Point(PointKind.JAR_V, "a", 2), Point(PointKind.RIPPLE_V, "a")


def gives(samples, *, step=0.01, fitted=None, fault=None, read_age_s=0.0):
    points = dict.fromkeys(samples if fitted is None else fitted, Capability(step, max_age_s=30))
    return Contribution(make_source(points, None), Readout(samples, fault), read_age_s)


def test_several_sources_feed_one_frame():
    ups = gives({MAINS: Sample(0), VOLTAGE: Sample(25.0)})
    scan = merge(STRINGS, [gives({JAR_2: Sample(12.4)}), ups])
    assert scan.mains is False
    assert (scan.strings[0].voltage_v, scan.strings[0].jar_v) == (25.0, [None, 12.4])


def test_a_point_that_is_not_fitted_is_null_with_no_fault_and_a_failed_one_has_a_fault():
    not_fitted = merge(STRINGS, [gives({VOLTAGE: Sample(25.0)}, fitted=[])])
    failed = merge(STRINGS, [gives({}, fitted=[VOLTAGE], fault="no answer")])
    assert not_fitted.strings[0].voltage_v is failed.strings[0].voltage_v is None
    assert (not_fitted.faults, failed.faults) == ({}, {"bus_fault": "no answer"})


@pytest.mark.parametrize(("age_s", "read_age_s"), [(30, 0), (0, 30), (20, 10)])
def test_a_sample_is_null_and_a_fault_once_it_is_too_old(age_s, read_age_s):
    valid = merge(STRINGS, [gives({JAR_2: Sample(12.4, age_s)}, read_age_s=read_age_s)])
    old = merge(STRINGS, [gives({JAR_2: Sample(12.4, age_s + 1)}, read_age_s=read_age_s)])
    assert (valid.strings[0].jar_v, valid.faults) == ([None, 12.4], {})
    assert old.strings[0].jar_v == [None, None]
    message = "The monitor gives old readings: jar_v of jar 2 of string a is 31 s old"
    assert old.faults == {"bus_fault": message}


def test_old_ripple_is_null_but_no_fault():
    scan = merge(STRINGS, [gives({RIPPLE: Sample(0.2, 31)})])
    assert (scan.strings[0].ripple, scan.faults) == (None, {})


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    ("fine", "voltage_v"),
    [({VOLTAGE: Sample(25.37)}, 25.37), ({VOLTAGE: Sample(25.37, 31)}, 25.0), ({}, 25.0)],
)
def test_the_finest_valid_sample_is_used(order, fine, voltage_v):
    both = [gives(fine, fitted=[VOLTAGE]), gives({VOLTAGE: Sample(25.0)}, step=1.0)]
    assert merge(STRINGS, both[::order]).strings[0].voltage_v == voltage_v


def test_two_faults_of_one_alarm_are_both_reported():
    scan = merge(STRINGS, [gives({}, fault="one"), gives({}, fault="two")])
    assert scan.faults == {"bus_fault": "one; two"}


def test_a_measurement_is_used_before_a_finer_estimate():
    current = Point(PointKind.CURRENT_A, "a")
    source = make_source({current: Capability(0.001, 30, estimated=True)}, None)
    estimate = Contribution(source, Readout({current: Sample(-9.0)}))
    both = merge(STRINGS, [estimate, gives({current: Sample(-7.0)}, step=1.0)]).strings[0]
    alone = merge(STRINGS, [estimate, gives({}, fitted=[current])]).strings[0]
    assert (both.current_a, both.quality.current_a.estimated) == (-7.0, False)
    assert (alone.current_a, alone.quality.current_a.estimated) == (-9.0, True)


def test_the_frame_gives_the_step_the_age_of_the_oldest_jar_and_what_is_not_fitted():
    jars = {Point(PointKind.JAR_V, "a", 1): Sample(12.4, 20), JAR_2: Sample(12.4, 3)}
    [string] = merge(STRINGS, [gives(jars, read_age_s=1)]).strings
    assert string.model_dump()["quality"] == {
        "jar_v": {"step": 0.01, "age_s": 21},
        "voltage_v": {"fitted": False},
        "current_a": {"fitted": False},
    }


def test_a_wired_board_sends_only_the_fields_of_release_1():
    scan = scan_of(make_rig()[0].board())
    frame = Frame(boot_id="b", seq=1, uptime_s=1, strings=scan.strings, ups=scan.ups).model_dump()
    assert "ups" not in frame
    assert list(frame["strings"][0]) == ["id", "current_a", "voltage_v", "jar_v", "jar_c", "ripple"]
