"""Made-up logs of a flooded 85 Ah jar, a row a minute, under a load that steps."""

import math
from random import Random

import pytest

from jarwatch_controller.battery import shutdown
from jarwatch_controller.battery.gauge.cabinet_gauge import Gauge
from jarwatch_controller.battery.monitor import Monitor
from jarwatch_schemas.messages import Supply
from tests.support.frames import make_frame, readings
from tests.support.gauge import flooded_spec

SPEC, CUTOFF_V = flooded_spec(), 10.5


def discharge(current_a, *, holds_ah=88.0, sag_v=lambda minute: 0.0):
    """Float, and then frames until the cutoff. `current_a` gives the load in each minute."""
    frames = [make_frame(60 * n, [13.4], 0.05, mains=True) for n in range(4)]
    drawn_ah = slow_a = 0.0
    while frames[-1].strings[0].jar_v[0] > CUTOFF_V:
        minute = len(frames) - 4
        load_a = current_a(minute)
        drawn_ah, slow_a = drawn_ah + load_a / 60, slow_a + (load_a - slow_a) / 4
        depth = drawn_ah / holds_ah
        ohm = 0.007 * (1 + 2 * depth**2)
        knee_v = 0.9 * math.exp(10 * (depth - 1))
        jar_v = 12.6 - 0.9 * depth - knee_v - ohm * (load_a + slow_a / 2) - sag_v(minute)
        frames.append(make_frame(60 * len(frames), [round(jar_v, 2)], -load_a, mains=False))
    return frames


def steps(seed):
    random, loads_a = Random(seed), []
    while len(loads_a) < 2000:
        loads_a += [random.choice([5, 8, 13, 18, 24])] * random.randint(3, 12)
    return loads_a.__getitem__


def watch(frames):
    """For each frame: the estimate, whether servers are signalled, and the jar's capacity."""
    monitor, sequence = Monitor(SPEC), shutdown.Sequence()
    for frame in frames:
        seen = monitor.observe(frame, frame.uptime_s)
        sequence = shutdown.step(sequence, seen, None, SPEC)
        capacity_pct = monitor.gauge.jars()[0].capacity_pct
        yield seen.estimate, sequence.supply is not Supply.ON, capacity_pct


def delivered_ah(frames):
    return sum(-frame.strings[0].current_a / 60 for frame in frames if frame.mains is False)


@pytest.mark.parametrize("seed", range(5))
def test_steps_time_no_early_shutdown_and_a_jar_at_its_cutoff_has_no_runtime(seed):
    frames = discharge(steps(seed))
    estimates, signalled, _ = zip(*watch(frames), strict=True)
    first = signalled.index(True) if True in signalled else len(frames)
    assert delivered_ah(frames[first:]) < 0.08 * delivered_ah(frames)
    assert estimates[-1].runtime_s == 0


@pytest.mark.parametrize(("load_a", "least_pct"), [(17, 50), (24, 10)], ids=["alone", "at a step"])
def test_a_passing_sag_condemns_no_good_jar(load_a, least_pct):
    """At the first step, a sag also fits a nearly empty jar, so the charge reads low for a time."""
    frames = discharge(
        lambda minute: 17 if minute < 100 else load_a if minute < 108 else 12,
        sag_v=lambda minute: 0.2 * -math.expm1((99 - minute) / 1.5) * (100 <= minute < 108),
    )
    estimates, signalled, capacities_pct = zip(*watch(frames), strict=True)
    assert not any(signalled[:-15])
    assert min(each.soc_pct for each in estimates[4:150]) > least_pct
    assert min(filter(None, capacities_pct)) >= 100 * delivered_ah(frames) / 85


def test_a_capacity_is_withdrawn_once_the_jar_has_given_more():
    gauge = Gauge(SPEC)
    for reading in readings(SPEC, discharge(lambda _: 10, holds_ah=40)):
        gauge.update(reading)
    memory = gauge.memory()
    (small,) = memory.strings["a"].capacities.measured
    assert small < 0.6
    memory.time_s = memory.strings["a"].load = None
    memory.strings["a"].counter.forget()

    gauge, frames, seen = Gauge(SPEC, memory), discharge(lambda _: 10), []
    for count, reading in enumerate(readings(SPEC, frames), 1):
        gauge.update(reading)
        seen.append(capacity_pct := gauge.jars()[0].capacity_pct)
        assert (capacity_pct or math.inf) >= 100 * delivered_ah(frames[:count]) / 85
    assert (seen[0], seen[len(seen) * 2 // 3]) == (100 * small, None)
    assert seen[-1] > 100
