"""Outages that are not one steady discharge, through the real gate and controller logic."""

import math
from random import Random

import pytest

from jarwatch_controller.battery.gauge.cabinet_gauge import Gauge
from jarwatch_controller.integrations.nut.variables import variables
from tests.support.bench import Bench, falsify
from tests.support.frames import make_frame, make_spec, readings
from tests.support.ups_bench import UpsBench

WARNING_S = 120
W_PER_C = 24 * 23
"""The load of 1 C on two jars."""


def in_outage(rate_c, soc=1.0, **settings):
    bench = Bench(make_spec(2, **settings), load_w=rate_c * W_PER_C, soc=soc)
    if soc == 1.0:
        bench.run(180, 60)
    bench.plant.mains = False
    return bench


def warning_s(bench, disturb=lambda time_s: None, dt_s=1):
    """The time on battery from the shutdown signal to the disconnect."""
    began_s, given_s = bench.now_s, 0
    while not bench.plant.terminals.disconnect:
        assert bench.now_s - began_s < 4 * 3600
        disturb(bench.now_s - began_s)
        given_s += dt_s * (bench.plant.terminals.shutdown and not bench.plant.mains)
        bench.step(dt_s)
    return given_s


@pytest.mark.slow
@pytest.mark.failure(41)
@pytest.mark.parametrize(("shortest_s", "longest_s"), [(4, 4), (4, 30), (30, 30)])
def test_a_generator_that_keeps_being_rejected_is_one_discharge(shortest_s, longest_s):
    bench, random, until_s = in_outage(2.0, restore_delay_s=60), Random(1), [longest_s]

    def flap(time_s):
        if time_s >= until_s[0]:
            bench.plant.mains = not bench.plant.mains
            until_s[0] += random.randint(shortest_s, longest_s)

    assert WARNING_S <= warning_s(bench, flap) < 2.5 * WARNING_S
    assert bench.discharges == []
    bench.run(120, 4)
    assert len(bench.discharges) == 1


@pytest.mark.slow
@pytest.mark.failure(42)
@pytest.mark.parametrize(("high_s", "low_s"), [(2, 2), (3, 9), (15, 15)])
def test_a_pulsing_load_gets_its_warning_time(high_s, low_s):
    bench = in_outage(2.0, soc=0.6)

    def pulse(time_s):
        bench.plant.load_w = W_PER_C * (2.0 if time_s % (high_s + low_s) < high_s else 0.3)

    assert WARNING_S <= warning_s(bench, pulse) < 2 * WARNING_S


def test_the_runtime_follows_a_lasting_rise_of_load_at_once_and_ignores_a_spike():
    bench = in_outage(0.3)
    bench.run(600, 4)
    before_s = bench.state.runtime_s
    bench.plant.load_w *= 4
    bench.run(4)
    assert bench.state.runtime_s > 0.95 * before_s
    bench.run(6)
    assert bench.state.runtime_s < before_s / 4


@pytest.mark.failure(43)
@pytest.mark.parametrize(
    "shape",
    [
        pytest.param(lambda x: x * math.exp(1 - x), id="round"),
        pytest.param(lambda x: max(1 - abs(x - 1), 0.0), id="pointed"),
    ],
)
def test_a_slow_dip_at_the_start_is_no_knee(shape):
    spec, times_s = make_spec(1), range(0, 1500, 5)
    frames = [make_frame(t, [13.6], 0.02, mains=True) for t in range(0, 180, 60)]
    frames += [
        make_frame(125 + t, [12.6 - t / 14_000 - 0.3 * shape(t / 300)], -4.8) for t in times_s
    ]
    gauge = Gauge(spec)
    estimates = [gauge.update(reading) for reading in readings(spec, frames)][-len(times_s) :]
    assert min(each.soc_pct for each in estimates) > 75
    assert min(each.runtime_s for each in estimates) > 2 * 3600


@pytest.mark.slow
@pytest.mark.failure(44)
@pytest.mark.parametrize("to_the_cutoff", [True, False])
@pytest.mark.parametrize(("rate_c", "soc"), [(0.3, 0.2), (1.0, 0.4), (2.0, 0.6)])
def test_an_outage_just_after_the_restore_gets_its_warning_time(rate_c, soc, to_the_cutoff):
    bench = in_outage(rate_c, soc)
    terminals = bench.plant.terminals
    bench.run_until(lambda: terminals.disconnect if to_the_cutoff else terminals.shutdown, 3600, 2)
    bench.plant.mains = True
    bench.run_until(lambda: not (terminals.shutdown or terminals.disconnect), 4 * 3600, 10)
    bench.plant.mains = False
    assert warning_s(bench, dt_s=2) >= WARNING_S


@pytest.mark.failure(45)
@pytest.mark.parametrize("soc", [0.3, 0.7])
def test_an_unknown_charge_gives_cautious_figures_in_the_first_frame_of_an_outage(soc):
    bench = Bench(make_spec(2), load_w=0.5 * W_PER_C, soc=soc)
    bench.run(120, 10)
    assert bench.state.soc_pct is None
    bench.plant.mains = False
    bench.step()
    assert bench.state.soc_pct is None
    served = variables(bench.spec, bench.state, stop=False)
    soc_pct, runtime_s = (served[f"battery.{name}"].value for name in ("charge", "runtime"))
    assert 30 * soc < soc_pct < 100 * soc
    lasted_s = bench.run_until(lambda: bench.plant.terminals.disconnect, 7200, 10)
    assert lasted_s / 4 < runtime_s < lasted_s


@pytest.mark.slow
@pytest.mark.failure(46)
@pytest.mark.parametrize("step_v", [0.1, 0.25])
@pytest.mark.parametrize("rate_c", [0.3, 1.0])
def test_coarse_slow_voltages_promise_little_too_much(rate_c, step_v):
    bench, held, runtimes = in_outage(rate_c), {}, {}

    def jar_v(string):
        rounded_v = [round(v / step_v) * step_v for v in string.jar_v]
        return held.setdefault(bench.now_s // 30, rounded_v)

    bench.tamper = falsify(jar_v=jar_v, voltage_v=lambda string: None)
    given_s = warning_s(bench, lambda at_s: runtimes.update({at_s: bench.state.runtime_s}), 5)
    length_s = max(runtimes)
    over_s = [
        left_s - (length_s - at_s) for at_s, left_s in runtimes.items() if at_s > 0.7 * length_s
    ]
    assert max(over_s) < 0.12 * length_s
    assert given_s >= WARNING_S


@pytest.mark.slow
@pytest.mark.parametrize("step_v", [0.1, 1.0])
def test_a_string_voltage_and_an_estimated_current_give_a_runtime_and_no_capacity(step_v):
    bench = UpsBench(step_v=step_v)
    bench.run(600, 10)
    assert 75 < bench.state.soc_pct < 100
    bench.plant.hosts_stop_s, bench.plant.mains = math.inf, False
    signal_s = bench.run_until(lambda: bench.state.supply != "on", 7200, 5)
    jars, cutoff_v = bench.plant.terminals.strings["a"], 24 * bench.state.cutoff_v_per_cell
    left_s = bench.run_until(lambda: sum(jars.jar_v) <= cutoff_v, 7200, 5)
    assert WARNING_S <= left_s <= signal_s / 3
    bench.plant.mains = True
    bench.run(600, 10)
    assert bench.cabinet.logic.monitor.gauge.capacities() == []


@pytest.mark.slow
@pytest.mark.failure(44)
def test_a_restore_waits_for_the_whole_load_although_some_had_been_shed():
    bench = in_outage(1.5, soc=0.4)
    terminals, whole_w = bench.plant.terminals, bench.plant.load_w
    bench.run(90)
    bench.cabinet.logic.monitor.gauge.note_shedding()
    bench.plant.load_w /= 4
    bench.run_until(lambda: terminals.disconnect, 7200, 4)
    bench.plant.mains = True
    bench.run_until(lambda: not terminals.shutdown, 4 * 3600, 10)
    bench.plant.mains, bench.plant.load_w = False, whole_w
    assert bench.run_until(lambda: terminals.disconnect, 3600, 2) > WARNING_S
