import pytest

from jarwatch_edge.sources.base import Capability, Point, Quantity, Readout, Sample
from jarwatch_edge.sources.merge import Contribution, merge
from tests.support.sources import make_source

STRINGS = {"a": 2}
MAINS, VOLTAGE = Point(Quantity.MAINS), Point(Quantity.VOLTAGE_V, "a")
JAR_2, RIPPLE = Point(Quantity.JAR_V, "a", 2), Point(Quantity.RIPPLE_V, "a")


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
