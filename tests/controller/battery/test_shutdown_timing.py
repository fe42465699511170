"""Servers are signalled one warning time before the cutoff, and not for a dip, a step or heat."""

import math

import numpy as np
import pytest

from jarwatch_controller.battery import shutdown
from jarwatch_controller.battery.gauge.curve_fit import JarPoints
from jarwatch_controller.battery.gauge.fall import end_bounds
from jarwatch_controller.battery.monitor import Monitor
from jarwatch_protection.limits import cutoff_v_per_cell
from jarwatch_schemas.messages import Frame, Supply
from tests.support.frames import make_frame, make_spec
from tests.support.gauge import Rig

LEAD_S = 120
SPEC = make_spec(4)


def signalled_s(frames):
    """When a publisher of these frames gets the shutdown order. None if it never does."""
    monitor, sequence = Monitor(SPEC), shutdown.Sequence()
    for frame in frames:
        sequence = shutdown.step(sequence, monitor.observe(frame, frame.uptime_s), None, SPEC)
        if sequence.supply is not Supply.ON:
            return frame.uptime_s
    return None


def plain(jar_v, current_a, length_s, dt_s):
    """Float, and then an outage from 100 s on, with no temperatures and no mains input."""
    yield make_frame(max(100 - dt_s, 0), [13.6] * 4, 0.02, jar_c=[])
    for time_s in range(0, length_s, dt_s):
        yield make_frame(100 + time_s, jar_v(time_s), -current_a, jar_c=[])


def simulated(rig, length_s):
    """The frames of an outage that begins now."""
    rig.plant.mains = False
    for time_s in range(length_s):
        rig.plant.step(1)
        (string,) = rig.plant.scan().strings
        yield Frame(boot_id="b", seq=time_s, uptime_s=time_s, mains=False, strings=[string])


@pytest.mark.slow
@pytest.mark.parametrize("dt_s", [2, 10, 60])
@pytest.mark.parametrize(("length_s", "current_a"), [(1800, 24.0), (5400, 4.8)])
@pytest.mark.parametrize("bend_at", [0.5, 0.6], ids=["ramp", "knee"])
def test_a_straight_fall_gets_its_warning_time_and_little_more(bend_at, length_s, current_a, dt_s):
    cutoff_v = 6 * cutoff_v_per_cell(SPEC.profile, current_a / 24, None)

    def jar_v(time_s):
        """One jar has lost half of its margin at `bend_at`."""
        part = time_s / length_s
        left = 1 - part / bend_at / 2 if part < bend_at else (1 - part) / (1 - bend_at) / 2
        return [12.3, cutoff_v + (12.3 - cutoff_v) * left, 12.3, 12.3]

    given_s = 100 + length_s - signalled_s(plain(jar_v, current_a, length_s, dt_s))
    assert LEAD_S <= given_s <= 1.5 * (LEAD_S + dt_s)


@pytest.mark.parametrize("dt_s", [1, 10, 30])
@pytest.mark.parametrize("trough_s", [10, 60, 120])
@pytest.mark.parametrize(("current_a", "plateau_v"), [(4.8, 12.5), (48.0, 11.8)])
def test_the_dip_at_pick_up_tells_nobody(current_a, plateau_v, trough_s, dt_s):
    def jar_v(time_s):
        dip_v = 0.3 * max(1 - abs(time_s / trough_s - 1), 0.0)
        return [plateau_v - dip_v - 1.2 * time_s * current_a / 24 / 3600] * 4

    assert signalled_s(plain(jar_v, current_a, 260, dt_s)) is None


def test_a_step_near_the_cutoff_is_no_fall():
    def jar_v(time_s):
        slow_v = 11.25 - time_s / 6000
        return [slow_v, slow_v - 0.3 * (time_s > 200), slow_v, slow_v]

    assert signalled_s(plain(jar_v, 12.0, 330, 1)) is None


def test_a_step_and_then_a_gentle_fall_far_from_the_cutoff_is_no_knee():
    margin_v, none = np.array([2.060, 2.020, 2.016]) - 1.79, np.zeros(3)
    points = JarPoints(np.array([2.0, 3.0, 4.0]), margin_v, none, none + 7, none + 1e-4, none, none)
    straight_ah = (2.016 - 1.79) / 0.004
    assert end_bounds(points, none, 0.0).soonest_ah - 4.0 > straight_ah / 6


def test_a_nearly_flat_battery_does_not_wait_a_minute_for_its_first_bound():
    rig = Rig(SPEC, load_w=2.5 * 24 * 46, soc=0.3)
    assert 30 < signalled_s(simulated(rig, 60)) < 45


def warmed(rate_c, from_s, until_s):
    """An outage so far, in which one jar of two was warmed by 0.1 °C a second."""
    rig = Rig(make_spec(2), load_w=rate_c * 24 * 23, ambient_c=15)
    rig.run(300, 60)
    rig.plant.mains = False
    rig.run(from_s, 2)
    for _ in range(from_s, until_s, 2):
        rig.plant.jar("a", 2).temperature_c += 0.2
        rig.step(2)
    return rig


def test_a_jar_that_stops_warming_times_no_early_shutdown():
    rig = warmed(2.5, 60, 300)
    rows = rig.run_to_cutoff(2)
    signalled = next(row for row in rows if row.estimate.runtime_low_s <= 60)
    assert rows[-1].time_s - signalled.time_s < 150


def test_a_jar_that_stops_warming_is_not_taken_for_a_small_one():
    rig = warmed(1.5, 180, 520)
    rig.run(260, 2)
    rig.plant.mains = True
    rig.run(120, 60)
    assert (rig.gauge.jars()[1].capacity_pct or math.inf) > 90
