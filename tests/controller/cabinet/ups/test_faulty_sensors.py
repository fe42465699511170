"""One false sensor must neither drop the load nor hide a collapse."""

import pytest

from jarwatch_edge.gate import Gate
from tests.support.bench import Bench, falsify
from tests.support.frames import make_frame, make_spec, readings


def drain(bench):
    """Run an outage to the disconnect, and return the lowest voltage of a cell on the way."""
    strings, lowest_v = bench.plant.terminals.strings.values(), []

    def disconnected():
        lowest_v.extend(min(string.jar_v) / 6 for string in strings)
        return bench.plant.terminals.disconnect

    bench.plant.mains = False
    bench.run_until(disconnected, 20_000, 2)
    return min(lowest_v)


def supply_after(spec, frames):
    gate = Gate(spec, "b1")
    return [gate.observe(frame, frame.uptime_s) for frame in frames][-1].outputs.supply


@pytest.mark.parametrize("false_v", [None, 0.0])
@pytest.mark.parametrize(("cells", "jars"), [(6, 40), (1, 120), (6, 80), (3, 240)])
def test_a_channel_dead_from_the_start_does_not_trip_a_long_string(cells, jars, false_v):
    def frame(t):
        jar_v, current_a = (2.27 * cells, 0.1) if t < 30 else (2.03 * cells, -60.0)
        string_v = 0.998 * jar_v * jars
        return make_frame(
            t, [false_v] + [jar_v] * (jars - 1), current_a, voltage_v=string_v, mains=t < 30
        )

    spec = make_spec(jars, {"cells": cells, "capacity_ah": 200})
    assert supply_after(spec, map(frame, range(40))) == "on"


@pytest.mark.parametrize(("confirmed", "supply"), [(False, "on"), (True, "disconnected")])
@pytest.mark.parametrize(("cells", "jars", "low_v"), [(1, 240, 1.2), (6, 240, 1.2), (6, 60, 1.77)])
def test_on_a_long_string_a_jar_s_fall_counts_if_the_string_falls_with_it(
    cells, jars, low_v, confirmed, supply
):
    def frame(t):
        jar_v = [(2.03 if t < 30 else low_v) * cells] + [2.03 * cells] * (jars - 1)
        string_v = sum(jar_v) if confirmed else 2.03 * cells * jars
        return make_frame(t, jar_v, -40.0, voltage_v=string_v, mains=False)

    spec = make_spec(jars, {"cells": cells, "capacity_ah": 200})
    assert supply_after(spec, map(frame, range(40))) == supply


@pytest.mark.parametrize(("unseen_v", "second_v"), [(4.0, 12.0), (12.0, -0.5)])
def test_a_collapse_at_or_beside_a_dead_channel_trips(unseen_v, second_v):
    def frame(t):
        first_v, next_v = (12.0, 12.0) if t < 10 else (unseen_v, second_v)
        string_v = first_v + next_v + 24
        return make_frame(t, [None, next_v, 12.0, 12.0], -24.0, voltage_v=string_v, mains=False)

    assert supply_after(make_spec(), map(frame, range(15))) == "disconnected"


@pytest.mark.slow
@pytest.mark.failure(12)
@pytest.mark.parametrize("mains_input", [True, False])
@pytest.mark.parametrize("false_a", [lambda _: 0.0, lambda _: 0.3, lambda true: -true.current_a])
def test_a_stuck_or_reversed_current_does_not_hide_the_cutoff(false_a, mains_input):
    bench, tamper = Bench(make_spec(), soc=0.3), falsify(current_a=false_a)
    bench.plant.load_a = 24.0
    bench.tamper = tamper if mains_input else lambda scan: tamper(scan)._replace(mains=None)
    assert drain(bench) > 1.68


@pytest.mark.failure(6)
@pytest.mark.parametrize(("capacity_ah", "offset_a"), [(1.3, 0.12), (24, 0.2)])
def test_a_current_offset_restores_nothing(capacity_ah, offset_a):
    bench = Bench(make_spec(1, {"capacity_ah": capacity_ah}), load_w=8 * capacity_ah, soc=0.3)
    bench.tamper = falsify(current_a=lambda true: true.current_a + offset_a)
    drain(bench)
    bench.run(16_000, 60)
    assert bench.actions == ["shutdown", "disconnect"]


@pytest.mark.slow
@pytest.mark.parametrize("field", ["voltage_v", "jar_v"])
def test_readings_frozen_at_float_do_not_hide_a_discharge(field):
    bench = Bench(make_spec(10), load_w=4000)
    bench.run(10)
    frozen = getattr(bench.frame.strings[0], field)
    bench.tamper = falsify(**{field: lambda _: frozen})
    assert drain(bench) > 1.62


def test_a_broken_mains_input_on_float_is_an_alarm_and_no_outage():
    bench = Bench(make_spec())
    bench.tamper = lambda scan: scan._replace(mains=False)
    bench.run(600, 10)
    assert (bench.state.power, bench.alarms) == ("mains", {"mains_sensor"})


@pytest.mark.failure(11)
@pytest.mark.parametrize("probe", ["jar", "ambient"])
def test_a_lone_probe_that_jumps_cold_does_not_raise_the_voltage(probe):
    def reading(temperature_c):
        jar_c, ambient_c = (temperature_c, 25.0) if probe == "jar" else (None, temperature_c)
        probes = falsify(jar_c=lambda _: [jar_c, None, None, None])
        return lambda scan: probes(scan)._replace(ambient_c=ambient_c)

    bench = Bench(make_spec(charge_mode="four_state"))
    for temperature_c in (25.0, 0.0):
        bench.tamper = reading(temperature_c)
        bench.run(30)
        assert bench.plant.charger.voltage_v == pytest.approx(2.27 * 24)
    assert bench.alarms == {"temperature_sensor"}


def test_a_faulty_hot_ambient_does_not_overrule_the_jars_probes():
    frames = [make_frame(0, [10.6] * 4, -24.0, mains=False, ambient_c=70.0)]
    [reading] = readings(make_spec(), frames)
    assert (reading.ambient_c, reading.strings[0].cutoff_v_per_cell) == (None, pytest.approx(1.73))


def test_one_low_sample_among_slow_frames_starts_no_charge():
    bench = Bench(make_spec(charge_mode="four_state"))
    bench.run(100, 5)
    bench.tamper = falsify(jar_v=lambda _: [11.5] * 4, voltage_v=lambda _: 46.0)
    bench.step(5)
    bench.tamper = falsify()
    bench.run(30, 5)
    assert bench.codes("stage") == ["float"]


def test_a_flat_jar_on_a_dead_charger_is_not_called_shorted():
    bench = Bench(make_spec(1, charge_mode="four_state"))
    bench.tamper = falsify(
        jar_v=lambda _: [10.6], voltage_v=lambda _: 10.6, current_a=lambda _: 0.0
    )
    bench.run(8 * 3600, 120)
    assert (bench.state.stage, "shorted_cell" in bench.alarms) == ("trickle", False)
