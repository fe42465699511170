"""A bought monitor's own jar and link resistances."""

import math

import pytest
from pytest import approx

from tests.support.health_frames import HealthBench, step


def monitored():
    return HealthBench().hold(900, jar_mohm=[4.0] * 8, link_mohm=[0.2, 0.9, 0.2, 0.05])


@pytest.mark.parametrize(("mohm", "verdict"), [(5.1, "good"), (5.3, "watch"), (6.1, "replace")])
def test_a_jar_is_held_to_the_monitors_first_value(mohm, verdict):
    cabinet = monitored().restart()
    jar = cabinet.hold(1500, jar_mohm=cabinet.but(4.0, jar3=mohm)).jar(3)
    assert (jar.verdict, jar.monitor_mohm, jar.monitor_baseline_mohm) == (verdict, mohm, 4.0)
    assert (("resistance_high", 3) in cabinet.raised) is (verdict != "good")


def test_a_jar_that_is_high_from_the_start_is_held_to_its_peers():
    cabinet = HealthBench()
    cabinet.hold(60, jar_mohm=cabinet.but(4.0, jar3=7.0)).hold(3600)
    assert cabinet.jar(3).reasons == ["resistance is 75% above its peers, by the monitor"]


def test_the_monitors_values_and_our_own_are_never_compared():
    cabinet = step(monitored())
    jar = cabinet.jar(3)
    assert (jar.monitor_mohm, jar.resistance_mohm, cabinet.ever) == (4.0, approx(10), set())
    jar = step(cabinet, cabinet.but(10, jar3=16)).jar(3)
    assert (jar.verdict, jar.resistance_source) == ("replace", "steps")
    assert jar.monitor_baseline_mohm == 4.0


@pytest.mark.parametrize("bad", [40.0, 0.4, 0.0, -1.0, None, math.nan, math.inf])
def test_a_passing_wrong_value_is_neither_wear_nor_a_baseline(bad):
    cabinet = HealthBench()
    for mohm in (4.0, 4.1, bad, 4.0, 4.1, 4.0, bad, 4.0):
        cabinet.hold(120, jar_mohm=cabinet.but(4.0, jar3=mohm))
    assert not cabinet.hold(3600).ever
    assert cabinet.jar(3).monitor_baseline_mohm == approx(4.0, abs=0.11)


def test_a_value_measured_on_a_discharged_jar_does_not_count_later():
    cabinet = monitored().hold(900, 12.0, -24, jar_mohm=[7.0] * 8)
    assert not cabinet.hold(3600, jar_mohm=[7.0] * 8).ever


def test_a_new_jar_does_not_inherit_the_value_that_the_monitor_still_repeats():
    cabinet = monitored()
    old = cabinet.but(4.0, jar3=8.0)
    cabinet.hold(900, jar_mohm=old).health.replace_jar("a", 3)
    assert cabinet.restart().hold(900, jar_mohm=old).jar(3).verdict == "unknown"
    jar = cabinet.hold(900, jar_mohm=cabinet.but(4.0, jar3=3.5)).jar(3)
    assert (jar.verdict, jar.monitor_baseline_mohm) == ("good", 3.5)


def test_a_link_is_held_to_its_own_baseline_and_condemns_no_jar():
    cabinet = monitored().hold(900, link_mohm=[0.238, 0.9, 0.242, 0.065])
    assert cabinet.raised == {("link_high", 3)}
    report = cabinet.health.report()
    assert report.verdict == "good"
    assert report.advice[0].startswith("The link after jar 3 of string a is at 0.242 mΩ, 21% above")
    cabinet.health.set_baseline("a", 3, 0.24, source="link")
    assert not cabinet.hold(60).raised
