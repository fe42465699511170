"""The cabinet around the jars: charger, load, servers and parallel strings."""

import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jarwatch_schemas.profile import Profile
from jarwatch_simulator.plant import Plant

HOUR_S = 3600


def make_plant(strings=None, capacity_ah=100, load_w=1000, **options):
    profile = Profile(cells=6, capacity_ah=capacity_ah)
    return Plant(profile, strings or {"a": 4}, load_w=load_w, **options)


def run_until(plant, condition, limit_s, dt_s=120):
    start_s = plant.time_s
    while not condition():
        assert plant.time_s - start_s < limit_s
        plant.step(dt_s)


@pytest.mark.parametrize("jars", [2, 4])
def test_150_ah_jars_charge_faster_with_more_current_and_end_under_an_ampere(jars):
    def hours(bulk_a):
        plant = make_plant({"a": jars}, 150, soc=0.1)
        string = plant.terminals.strings["a"]
        plant.charger.set(jars * 14.4, bulk_a)
        run_until(plant, lambda: sum(string.jar_v) > 0.95 * jars * 14.4, 24 * HOUR_S)
        assert string.current_a == pytest.approx(bulk_a, rel=1e-3)
        run_until(plant, lambda: string.current_a < bulk_a / 5, 8 * HOUR_S)
        assert plant.jar("a", 1).soc > 0.96
        plant.charger.set(jars * 13.62, bulk_a)
        plant.step(HOUR_S)
        assert 0 < string.current_a < 1
        return plant.time_s / HOUR_S

    times = [hours(bulk_a) for bulk_a in (7, 9, 11, 13, 15)]
    assert times == sorted(times, reverse=True)


@pytest.mark.parametrize("soc", [0.0, 0.6, 1.0])
def test_healthy_jars_stay_together_in_over_charge_and_on_float(soc):
    plant = make_plant({"a": 40}, soc=soc, seed=3)
    string = plant.terminals.strings["a"]
    plant.charger.set(240 * 2.40, 10)
    for _ in range(40):
        plant.step(HOUR_S / 2)
        assert max(string.jar_v) / 6 < 2.55
    plant.charger.set(240 * 2.27, 10)
    plant.step(5 * 24 * HOUR_S)
    assert string.jar_v == pytest.approx([6 * 2.27] * 40, abs=6 * 0.03)
    assert max(string.jar_v) - min(string.jar_v) > 0.02


def test_a_weak_jar_takes_charge_badly():
    plant = make_plant()
    weak, healthy = plant.jar("a", 2), plant.jar("a", 1)
    weak.capacity_factor = 0.5
    plant.mains = False
    plant.step(2 * HOUR_S)
    plant.mains = True
    plant.charger.set(57.6, 10)
    plant.step(5 * HOUR_S)
    jar_v = plant.terminals.strings["a"].jar_v
    assert jar_v[1] > jar_v[0] + 0.1
    assert (1 - weak.soc) * weak.capacity_ah > (1 - healthy.soc) * healthy.capacity_ah


@pytest.mark.parametrize(("gassing_factor", "runs_away"), [(1, False), (10, True)])
def test_dried_out_jars_run_away_on_float_where_healthy_ones_are_stable(gassing_factor, runs_away):
    plant = make_plant(ambient_c=35)
    for jar in plant.jars["a"]:
        jar.gassing_factor = gassing_factor
    plant.step(4 * 24 * HOUR_S)
    rise_c = plant.jar("a", 1).temperature_c - 35
    assert rise_c > 25 if runs_away else 0 < rise_c < 2.5


def test_ripple_heats_a_jar_as_published():
    profile = Profile(cells=6, capacity_ah=139, resistance_mohm=2.3, size_mm=(323, 166, 213))
    quiet, rippled = (Plant(profile, {"a": 1}, load_w=0) for _ in range(2))
    rippled.ripple_rms_v = 17 * 0.0023
    for plant in (quiet, rippled):
        plant.step(72 * HOUR_S)
    assert rippled.terminals.strings["a"].ripple_rms_a == pytest.approx(17, rel=0.06)
    rise_c = rippled.jar("a", 1).temperature_c - quiet.jar("a", 1).temperature_c
    assert rise_c == pytest.approx(0.46, abs=0.05)


def test_the_battery_carries_the_load_until_it_sags_to_a_lowered_charger():
    plant = make_plant()
    string = plant.terminals.strings["a"]
    plant.charger.set(48.0, 10)
    plant.step(60)
    assert string.current_a * sum(string.jar_v) == pytest.approx(-1000, rel=1e-3)
    plant.step(4 * HOUR_S)
    assert sum(string.jar_v) == pytest.approx(48.0)
    assert -5 < string.current_a < 0


def test_a_full_battery_rests_at_2_12_v_per_cell():
    plant = make_plant()
    plant.charger.set(24 * 2.12, 0)
    plant.step(HOUR_S)
    assert plant.terminals.strings["a"].current_a == pytest.approx(0, abs=0.3)
    assert plant.jar("a", 1).soc > 0.99


@pytest.mark.parametrize(
    ("fault", "value", "soc", "voltage_v", "current_a"),
    [
        ("regulation", 0.995, 1.0, 0.995 * 57.6, None),
        ("ignores_setpoints", True, 1.0, 54.48, None),
        ("max_current_a", 2.0, 0.4, None, 2.0),
    ],
)
def test_charger_faults_show_at_the_terminals(fault, value, soc, voltage_v, current_a):
    plant = make_plant(soc=soc)
    setattr(plant.charger, fault, value)
    plant.charger.set(57.6, 10)
    plant.step(60)
    string = plant.terminals.strings["a"]
    measured = sum(string.jar_v) if voltage_v else string.current_a
    assert measured == pytest.approx(voltage_v or current_a, abs=0.01)


def test_a_supply_whose_limit_covers_the_load_leaves_the_rest_to_the_battery():
    plant = make_plant(soc=0.8)
    plant.load_a, plant.charger.limits_load = 15, True
    plant.step(1)
    assert plant.terminals.strings["a"].current_a == pytest.approx(-5, abs=0.01)


def test_parallel_strings_share_a_voltage_and_the_weaker_gives_less_then_takes_it_back():
    plant = make_plant({"a": 4, "b": 4}, load_w=6000)
    a, b = plant.terminals.strings.values()
    for jar in plant.jars["a"]:
        jar.resistance_factor = 2
    plant.mains = False
    plant.step(1200)
    assert sum(a.jar_v) == pytest.approx(sum(b.jar_v))
    assert (a.current_a + b.current_a) * sum(a.jar_v) == pytest.approx(-6000, rel=1e-3)
    assert b.current_a < 1.2 * a.current_a < 0
    plant.terminals.disconnect = True
    plant.step(60)
    assert a.current_a < 0
    assert a.current_a == pytest.approx(-b.current_a, abs=0.003)


def test_the_result_does_not_depend_on_the_step():
    def cycle(dt_s):
        plant = make_plant({"a": 2, "b": 2}, load_w=2000)
        plant.jar("a", 1).capacity_factor = 0.5
        seen = []
        for plant.mains in (False, True, True):
            for _ in range(HOUR_S // dt_s):
                plant.step(dt_s)
            seen += plant.terminals.strings["a"].jar_v
        return seen

    assert cycle(HOUR_S) == pytest.approx(cycle(2), abs=0.02)


def test_servers_halt_on_the_signal_and_start_again_only_after_a_power_cycle():
    plant = make_plant()
    plant.mains, plant.load_a, plant.halted_load_fraction = False, 20, 0.1
    plant.terminals.shutdown = True
    plant.step(59)
    assert plant.hosts == "stopping"
    plant.terminals.shutdown = False
    plant.step(1)
    assert plant.hosts == "halted"
    assert plant.terminals.strings["a"].current_a == pytest.approx(-2, abs=0.01)
    plant.mains = True
    plant.step(600)
    assert plant.hosts == "halted"
    plant.terminals.disconnect = True
    plant.step(1)
    assert plant.hosts == "off"
    assert plant.terminals.strings["a"].current_a > 0
    plant.terminals.disconnect = False
    plant.step(1)
    assert plant.hosts == "running"


def test_an_unprotected_battery_collapses_and_drops_its_servers():
    plant = make_plant()
    plant.mains = False
    plant.step(8 * HOUR_S)
    assert plant.hosts == "off"
    plant.mains = True
    plant.step(1)
    assert plant.hosts == "running"


def test_the_battery_gives_the_test_load_whatever_the_charger_cannot():
    plant = make_plant()
    plant.terminals.test_load = True
    plant.step(2)
    assert plant.terminals.strings["a"].current_a == pytest.approx(10 - 30, abs=0.01)


def test_a_seed_repeats_its_scatter_and_its_noise():
    one, same, other = (make_plant(seed=seed) for seed in (1, 1, 2))
    assert one.scan() == same.scan()
    exact = one.scan(noise=False).strings[0].jar_v
    assert exact == one.terminals.strings["a"].jar_v != other.terminals.strings["a"].jar_v
    assert exact != one.scan().strings[0].jar_v == pytest.approx(exact, abs=0.01)


def test_jars_count_from_one():
    with pytest.raises(IndexError, match="no jar 0"):
        make_plant().jar("a", 0)


ABUSE = st.tuples(
    st.fixed_dictionaries(
        {},
        optional={
            "soc": st.floats(0, 1),
            "capacity_factor": st.floats(0.05, 1.2),
            "resistance_factor": st.floats(0.5, 1000),
            "shorted_cells": st.integers(0, 6),
            "temperature_c": st.floats(-40, 90),
            "gassing_factor": st.floats(0, 200),
        },
    ),
    st.booleans(),
    st.floats(0, 10_000),
    st.floats(0, 66),
    st.sampled_from([0.1, 1, 60, 3600]),
)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.sampled_from([{"a": 4}, {"a": 4, "b": 4}]), st.lists(ABUSE, min_size=1, max_size=4))
def test_no_abuse_breaks_the_circuit(strings, abuses):
    plant = make_plant(strings, 24)
    for condition, plant.mains, plant.load_w, charger_v, dt_s in abuses:
        for name, value in condition.items():
            setattr(plant.jar("a", 1), name, value)
        plant.charger.set(charger_v, 2.4)
        plant.step(dt_s)
        voltages_v = [sum(string.jar_v) for string in plant.terminals.strings.values()]
        assert math.isfinite(voltages_v[0])
        assert max(voltages_v) - min(voltages_v) < 1e-3
