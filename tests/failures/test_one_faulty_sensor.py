"""One faulty sensor neither drops a healthy battery's load nor hides a weak jar."""

import pytest

from jarwatch_schemas.messages import Power
from tests.support.bench import falsify
from tests.support.drawn import STRING, DrawnBench, draws, misread

pytestmark = pytest.mark.slow

SIZES = pytest.mark.parametrize(
    "size", [{"jars": (2, 40)}, {"jars": (12, 24), "cells": 1}], ids=["12 V", "2 V"]
)


def in_outage(draw, **options):
    bench = DrawnBench(draw, **options)
    bench.plant.mains = False
    bench.run(draw.uniform(5, 200))
    return bench


def drift(bench, draw):
    """A function that gives how far a drift of 3 to 12 mV/s on six cells has come."""
    v_per_s, since_s = draw.uniform(0.003, 0.012) / 6 * bench.cells, bench.now_s
    return lambda: v_per_s * (bench.now_s - since_s)


@pytest.mark.slow
@pytest.mark.failure(26)
@SIZES
@draws(3)
def test_a_weak_jar_whose_channel_freezes_is_cut_off_in_time(draw, size):
    bench = DrawnBench(draw, rate_c=draw.uniform(1.8, 2.2), **size)
    weak, bench.plant.mains = bench.weaken(draw), False
    bench.run(draw.uniform(5, 200))
    frozen_v = bench.frame.strings[0].jar_v[weak - 1]
    bench.tamper = misread({weak: lambda v: frozen_v})
    bench.assert_cut_off_in_time()
    assert bench.gate.latch.cause.jar == weak
    assert bench.alarm("jar_sensor").jar == weak
    assert not bench.alarm("string_sensor")


@pytest.mark.slow
@pytest.mark.failure(27)
@pytest.mark.parametrize("size", [{"jars": (1, 1)}, *SIZES.args[1]], ids=["one", "12 V", "2 V"])
@draws(2)
def test_a_channel_that_drifts_down_is_alarmed_and_drops_nothing(draw, size):
    bench = in_outage(draw, rate_c=draw.uniform(0.5, 1.0), **size)
    jar, drifted_v = draw.randint(1, bench.jars), drift(bench, draw)
    bench.tamper = misread({jar: lambda v: v - drifted_v()})
    bench.run_until(lambda: drifted_v() > 0.4 * bench.cells, 900)
    assert bench.frame.strings[0].jar_v[jar - 1] / bench.cells < bench.state.cutoff_v_per_cell
    assert bench.load_was_kept
    assert bench.alarm("jar_sensor").jar == jar
    assert "battery_low" not in bench.codes("alarm_raised")


@pytest.mark.slow
@pytest.mark.failure(28)
@pytest.mark.parametrize("size", [{"jars": (2, 2)}, *SIZES.args[1]], ids=["two", "12 V", "2 V"])
@draws(2)
def test_a_sense_wire_that_creeps_loose_is_alarmed_and_drops_nothing(draw, size):
    bench = in_outage(draw, rate_c=draw.uniform(0.5, 1.0), **size)
    first, crept_v = draw.randint(1, bench.jars - 1), drift(bench, draw)
    low, high = draw.sample([first, first + 1], 2)
    bench.tamper = misread({low: lambda v: v - crept_v(), high: lambda v: v + crept_v()})
    bench.run_until(lambda: crept_v() > 0.4 * bench.cells, 900)
    assert bench.frame.strings[0].jar_v[low - 1] / bench.cells < bench.state.cutoff_v_per_cell
    assert bench.load_was_kept
    assert bench.alarm("sense_wiring").jar == first
    assert "battery_low" not in bench.codes("alarm_raised")


@pytest.mark.slow
@pytest.mark.failure(29)
@pytest.mark.parametrize("code", ["jar_sensor", "string_sensor"])
@pytest.mark.parametrize("end", ["runs out", "loses a cell"])
@draws(2)
def test_a_channel_that_steps_high_in_a_long_string_hides_no_failing_jar(draw, code, end):
    bench = DrawnBench(draw, jars=(24, 40), rate_c=draw.uniform(1.8, 2.2))
    jar, bench.plant.mains = bench.weaken(draw), False
    bench.run(draw.uniform(5, 120))
    step_v = draw.uniform(1.5, 3.0)
    bench.tamper = misread({jar if code == "jar_sensor" else STRING: lambda v: v + step_v})
    bench.run(draw.uniform(10, 60))
    assert bench.alarm(code)
    if end == "loses a cell":
        bench.plant.jar("a", jar).shorted_cells = 1
    bench.assert_cut_off_in_time()
    assert bench.gate.latch.cause.jar == jar
    bench.run(20)
    assert bench.alarm(code)
    assert code not in bench.codes("alarm_cleared")


def reverse_the_sensor(bench, mains_input):
    reverse = falsify(current_a=lambda string: -string.current_a)
    bench.tamper = lambda scan: reverse(scan if mains_input else scan._replace(mains=None))


@pytest.mark.slow
@pytest.mark.failure(30)
@pytest.mark.parametrize("mains_input", [True, False])
@draws(4)
def test_a_reversed_current_sensor_is_named_and_hides_neither_outage_nor_mains(draw, mains_input):
    bench = DrawnBench(draw, jars=(1, 20), rate_c=draw.uniform(0.1, 2.0))
    reverse_the_sensor(bench, mains_input)
    bench.run(20)
    bench.plant.mains = False
    bench.run_until(lambda: bench.state.power is Power.BATTERY, 10)
    bench.run(draw.uniform(30, 120))
    assert "wrong way round" in bench.alarm("current_sensor").message
    assert bench.state.current_a == pytest.approx(-bench.plant.load_a, rel=0.01)
    bench.plant.mains = True
    bench.run_until(lambda: bench.state.power is Power.MAINS, 10)
    bench.run(60)
    assert bench.alarm("current_sensor")
    assert bench.codes("power") == ["battery", "mains"]
    assert bench.load_was_kept


@pytest.mark.slow
@pytest.mark.failure(30)
@pytest.mark.parametrize("mains_input", [True, False])
@draws(1)
def test_a_reversed_current_sensor_hides_no_weak_jar(draw, mains_input):
    bench = DrawnBench(draw, jars=(1, 20), rate_c=draw.uniform(1.8, 2.2))
    reverse_the_sensor(bench, mains_input)
    bench.weaken(draw)
    bench.plant.mains = False
    bench.assert_cut_off_in_time()
