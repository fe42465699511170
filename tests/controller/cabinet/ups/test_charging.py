"""The charge stages, with the real gate and a simulated battery, in virtual time."""

import math
from itertools import groupby

import pytest

from tests.support.bench import Bench, falsify
from tests.support.frames import make_spec, make_string

HOUR_S = 3600


def charging(jars=4, soc=0.5, profile=None, mode="four_state", **settings):
    bench = Bench(make_spec(jars, profile, charge_mode=mode, **settings), soc=soc)
    bench.step()
    return bench


def until_stage(bench, stage, limit_h=30, dt_s=20):
    return bench.run_until(lambda: bench.state.stage == stage, limit_h * HOUR_S, dt_s)


def drain(bench, to_v=9.0):
    """Leave the jars deeply discharged, as a load with no protection would."""
    plant = bench.plant
    plant.mains, plant.load_a = False, 0.05 * plant.profile.capacity_ah
    while min(plant.terminals.strings["a"].jar_v) > to_v:
        plant.step(60)
    plant.mains = True
    plant.charger.set(plant.charger.voltage_v, 0.0)


@pytest.mark.slow
@pytest.mark.parametrize("jars", [2, 4])
def test_150_ah_jars_pass_through_four_stages_faster_with_more_current(jars):
    times_s = []
    for current_a in (7, 9, 11, 13, 15):
        profile = {"capacity_ah": 150, "bulk_current_c": current_a / 150}
        profile |= {"overcharge_v_per_cell": 14.0 / 6, "float_v_per_cell": 13.8 / 6}
        bench = Bench(make_spec(jars, profile, charge_mode="four_state"), soc=0.1)
        drain(bench)
        times_s.append(until_stage(bench, "float", limit_h=48, dt_s=120))
        bench.run(6 * HOUR_S, 300)
        assert bench.codes("stage") == ["trickle", "bulk", "overcharge", "float"]
        assert max(setpoint.current_a for setpoint in bench.setpoints) == pytest.approx(current_a)
        assert 0 <= bench.plant.terminals.strings["a"].current_a < 1
        assert bench.plant.jar("a", 1).temperature_c < 30
    assert times_s == sorted(set(times_s), reverse=True)


@pytest.mark.slow
@pytest.mark.parametrize("jars", [1, 2, 4])
def test_a_shorted_cell_never_leaves_trickle(jars):
    bench = Bench(make_spec(jars, {"capacity_ah": 150}, charge_mode="four_state"), soc=0.3)
    bench.plant.jar("a", jars).shorted_cells = 1
    bench.run(24 * HOUR_S, 120)
    bench.restart_controller()
    bench.command("acknowledge")
    bench.run(72 * HOUR_S, 120)
    assert {setpoint.stage for setpoint in bench.setpoints} == {"trickle"}
    assert [a.jar for a in bench.state.alarms if a.code == "shorted_cell"] == [jars]
    assert bench.orders == []

    bench.plant.jar("a", jars).shorted_cells = 0
    assert bench.command("replace_jar", jar=jars).ok
    bench.run(120, 10)
    assert bench.state.stage != "trickle"
    assert "shorted_cell" not in bench.alarms


def test_a_cell_that_shorts_on_float_is_found():
    bench = charging(10, soc=1.0)
    bench.plant.jar("a", 4).shorted_cells = 1
    bench.run(HOUR_S, 10)
    assert [a.jar for a in bench.state.alarms if a.code == "shorted_cell"] == [4]


def test_a_full_battery_is_not_charged_again_at_start():
    assert charging(soc=1.0).codes("stage") == ["float"]


@pytest.mark.parametrize(("outage_s", "stage"), [(20, "float"), (600, "bulk")])
def test_only_a_discharge_that_took_real_charge_starts_a_recharge(outage_s, stage):
    bench = charging(soc=1.0)
    bench.plant.mains = False
    bench.run(outage_s)
    bench.plant.mains = True
    bench.run(2)
    assert bench.state.stage == stage


@pytest.mark.parametrize(("temperature_c", "voltage_v"), [(15.0, 2.43), (35.0, 2.37)])
def test_the_setpoint_is_compensated(temperature_c, voltage_v):
    bench = Bench(make_spec(charge_mode="four_state"), soc=0.5, ambient_c=temperature_c)
    bench.step()
    assert bench.setpoints[-1].voltage_v / 24 == pytest.approx(voltage_v, abs=0.002)


@pytest.mark.slow
@pytest.mark.failure(16)
@pytest.mark.parametrize("fault", ["regulates low", "never tapers"])
def test_an_over_charge_that_cannot_end_times_out_even_across_restarts(fault):
    bench = charging(soc=0.8)
    if fault == "regulates low":
        bench.plant.charger.regulation = 0.995
    else:
        bench.tamper = falsify(current_a=lambda _: 1.0)
    until_stage(bench, "overcharge")
    bench.run(5 * HOUR_S, 20)
    bench.restart_controller()
    bench.restart_edge()
    assert until_stage(bench, "float") == pytest.approx(3 * HOUR_S, abs=60)
    assert "charge_timeout" in bench.alarms


def test_bulk_has_a_time_limit():
    bench = charging(soc=0.5, profile={"max_bulk_s": 600})
    bench.run(620, 10)
    assert (bench.codes("stage")[:2], "charge_timeout" in bench.alarms) == (["bulk", "float"], True)


@pytest.mark.failure(15)
def test_the_charger_floats_when_the_controller_goes_and_resumes_when_it_returns():
    bench = charging(soc=0.8)
    until_stage(bench, "overcharge")
    bench.linked = False
    bench.run(31)
    assert bench.plant.charger.voltage_v == pytest.approx(2.27 * 24, abs=0.1)
    bench.linked = True
    bench.run(2)
    assert bench.plant.charger.voltage_v == pytest.approx(2.40 * 24, abs=0.1)


@pytest.mark.slow
def test_no_jar_is_pushed_past_its_maximum():
    bench = charging(10, soc=0.5)
    bench.plant.jar("a", 3).soc = 0.9
    highest_v = []
    for _ in range(3 * HOUR_S // 2):
        bench.step(2)
        highest_v.append(max(bench.plant.terminals.strings["a"].jar_v))
    assert 2.50 < max(highest_v) / 6 < 2.58
    assert "jar_overvoltage" not in bench.codes("alarm_raised")


@pytest.mark.failure(11)
@pytest.mark.parametrize("false_c", [-39.0, -127.0, -256.0, 85.0, math.nan])
def test_a_bad_probe_alarms_and_never_raises_the_voltage(false_c):
    bench = Bench(make_spec(1, charge_mode="four_state"), soc=0.5, ambient_c=33.0)
    bench.run(10)
    before_v = bench.plant.charger.voltage_v
    bench.tamper = falsify(jar_c=lambda _: [false_c])
    for _ in range(60):
        bench.step()
        assert bench.plant.charger.voltage_v <= before_v + 0.01
    assert (bench.alarms, bench.state.stage) == ({"temperature_sensor"}, "float")


@pytest.mark.failure(11)
def test_real_heat_beside_a_bad_probe_stops_the_charge():
    bench = charging(2)
    bench.tamper = falsify(jar_c=lambda _: [-127.0, 47.0])
    bench.run(15)
    assert {"temperature_sensor", "jar_hot"} <= bench.alarms
    assert bench.plant.charger.current_a == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mode", "stages"),
    [
        ("four_state", ["bulk", "overcharge", "float"]),
        ("cc_cv", ["bulk", "overcharge", "float"]),
        ("constant_current", ["bulk", "float"]),
        ("constant_voltage", ["overcharge", "float"]),
        ("pulse", ["bulk", "overcharge", "float"]),
    ],
)
def test_every_mode_charges_within_the_same_limits(mode, stages):
    bench = charging(soc=0.6, mode=mode)
    until_stage(bench, "float", dt_s=5)
    assert bench.codes("stage") == stages
    assert max(s.voltage_v for s in bench.setpoints) <= 2.403 * 24
    assert max(s.current_a for s in bench.setpoints) <= 2.4
    assert bench.plant.jar("a", 1).soc > (0.8 if mode == "constant_current" else 0.9)
    assert bench.codes("alarm_raised") == []


@pytest.mark.parametrize(
    ("mode", "rhythm"),
    [("pulse", [(1, 50), (0, 10)]), ("reflex", [(1, 50), (-1, 2), (0, 10)])],
)
def test_pulse_rests_and_reflex_discharges_between_charges(mode, rhythm):
    bench, signs = charging(soc=0.3, mode=mode, test_load=True), []
    for _ in range(400):
        bench.step()
        current_a = bench.plant.terminals.strings["a"].current_a
        signs.append((current_a > 0.1) - (current_a < -0.1))
    runs = [(sign, len(list(run))) for sign, run in groupby(signs)]
    assert runs[len(rhythm) : 2 * len(rhythm)] == [(s, pytest.approx(n, abs=1)) for s, n in rhythm]
    assert (bench.codes("power"), bench.discharges, bench.alarms) == ([], [], set())


def test_an_observed_cabinet_gets_no_setpoint():
    bench = charging(mode="observe")
    bench.run(60)
    assert (bench.setpoints, bench.state.stage) == ([], None)


def test_a_shorted_cell_is_not_forgotten_while_its_string_is_unread():
    bench = charging(soc=1.0, strings={"a": 10, "b": 10})
    bench.plant.jar("b", 4).shorted_cells = 1
    bench.run_until(lambda: "shorted_cell" in bench.alarms, HOUR_S, 60)
    before, bench.tamper = bench.setpoints[-1], lambda scan: scan._replace(strings=scan.strings[:1])
    bench.run(20)
    assert bench.setpoints[-1].voltage_v <= before.voltage_v + 0.01
    assert bench.setpoints[-1].current_a == before.current_a


def test_trickle_neither_ends_nor_blames_a_healthy_jar_while_the_low_one_is_unread():
    bench = Bench(make_spec(strings={"a": 4, "b": 4}, charge_mode="four_state"), soc=0.5)
    strings = [make_string([11.3] * 4, 0.24), make_string([11.6] * 3 + [10.4], 0.24, name="b")]
    bench.tamper = lambda scan: scan._replace(strings=strings)
    bench.run(10)
    strings.pop()
    bench.run(10)
    bench.run(5 * HOUR_S, 600)
    assert (bench.codes("stage"), "shorted_cell" in bench.alarms) == (["trickle"], False)


@pytest.mark.failure(4)
def test_quick_reflex_pulses_do_not_hide_a_dead_rectifier():
    pulse = {"charge_s": 4, "discharge_s": 1, "rest_s": 2}
    bench = charging(soc=0.6, mode="reflex", test_load=True, pulse=pulse)
    bench.run(30)
    bench.plant.mains, bench.tamper = False, lambda scan: scan._replace(mains=True)
    bench.run(20)
    assert bench.state.power == "battery"


def test_a_scheduled_equalize_that_is_ended_at_once_is_not_begun_again():
    bench = charging(soc=1.0, health={"equalize_every_days": 1})
    until_stage(bench, "equalize", dt_s=HOUR_S)
    bench.run(5)
    assert bench.command("float").ok
    bench.run(5)
    assert bench.codes("stage") == ["float", "equalize", "float"]
