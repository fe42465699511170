"""The jar against makers' tables, measured logs and an independent model."""

import csv
from datetime import datetime

import numpy as np
import pytest

from jarwatch_schemas.profile import Profile
from jarwatch_simulator.jar import Jar
from jarwatch_simulator.plant import Plant
from jarwatch_simulator.published_cases import TEN_JAR_WEAK, sulzer_17ah, ten_jar_case
from tests.support.data import data_file


def profile(capacity_ah=100, **fields):
    return Profile(cells=6, capacity_ah=capacity_ah, **fields)


def rows(name):
    with data_file(name).open() as file:
        return list(csv.DictReader(file))


def discharge(plant, end_v, dt_s):
    """Times and voltages of the first jar, down to `end_v`."""
    plant.mains = False
    string, curve = plant.terminals.strings["a"], []
    while not curve or curve[-1][1] > end_v:
        plant.step(dt_s)
        curve.append((plant.time_s, string.jar_v[0]))
    return np.array(curve).T


def delivered(rate_c, end_v=10.5, temperature_c=25.0, **condition):
    """The part of the nameplate capacity that a jar gives."""
    jar, steps = Jar(profile(), temperature_c=temperature_c), 0
    for name, value in condition.items():
        setattr(jar, name, value)
    while jar.voltage_v(-100 * rate_c) > end_v:
        jar.step(-100 * rate_c, 0.004 * 3600 / rate_c, temperature_c)
        steps += 1
    return steps * 0.004


@pytest.mark.parametrize("rate_c", [0.05, 0.2, 0.5, 1, 2, 3])
def test_set_up_as_pybamms_battery_it_gives_the_same_curves(rate_c):
    log = rows(f"pybamm-17ah/discharge-{rate_c}c.csv")
    their_s, their_v = np.array([(row["elapsed_s"], row["voltage_v"]) for row in log], float).T
    our_s, our_v = discharge(sulzer_17ah(rate_c), 10.5, their_s[-1] / 300)
    assert our_s[-1] == pytest.approx(their_s[-1], rel=0.03)
    along = np.linspace(0.05, 0.98, 30)
    ours = np.interp(along * our_s[-1], our_s, our_v)
    assert ours == pytest.approx(np.interp(along * their_s[-1], their_s, their_v), abs=0.12)


def test_a_default_jar_gives_its_rating_in_twenty_hours():
    assert delivered(0.05) == pytest.approx(1.0, abs=0.04)


def test_a_default_jar_follows_a_ups_batterys_power_table():
    table = [
        (float(row["value"]), float(row["end_v_per_cell"]), float(row["minutes"]))
        for row in rows("datasheets/discharge_tables.csv")
        if (row["model"], row["kind"]) == ("UP-PW1245P1", "power") and float(row["minutes"]) >= 5
    ]
    assert len(table) == 75
    errors = []
    for power_w, end_v_per_cell, minutes in table:
        plant = Plant(profile(7.8), {"a": 1}, load_w=power_w)
        elapsed_s, _ = discharge(plant, 6 * end_v_per_cell, minutes * 60 / 100)
        errors.append(abs(elapsed_s[-1] / 60 / minutes - 1))
    assert np.median(errors) < 0.03
    # No smooth model meets every row: to 1.80 V, the table gives the same energy in 2 h as in 1 h.
    assert max(errors) < 0.15


def test_a_default_jar_has_the_shape_and_the_rebound_of_a_measured_one():
    log = sorted(
        (datetime.fromisoformat(row["time"]).timestamp(), float(row["voltage"]), row["current"])
        for row in rows("bboxx-17ah/discharge-2.5a.csv")
        if row["voltage"]
    )
    their_s, their_v, current_a = np.array(log, float).T
    loaded_s = their_s[current_a > 2]
    plant = Plant(profile(17), {"a": 1}, load_w=0)
    plant.load_a = 2.5
    our_s, our_v = discharge(plant, their_v.min(), 60)
    along = np.linspace(0.05, 0.95, 19)
    theirs = np.interp(loaded_s[0] + along * np.ptp(loaded_s), their_s, their_v)
    assert np.interp(along * our_s[-1], our_s, our_v) == pytest.approx(theirs, abs=0.2)

    jar = plant.jar("a", 1)
    jar.step(0, 3600)
    assert jar.voltage_v() == pytest.approx(
        np.interp(loaded_s[-1] + 3600, their_s, their_v), abs=0.3
    )


def test_a_default_jar_recharges_much_as_a_measured_one():
    log = sorted(
        (datetime.fromisoformat(row["time"]).timestamp(), row["voltage"], row["current"])
        for row in rows("bboxx-17ah/three-cycles.csv")
        if row["voltage"] and row["time"] < "2017-03-26 04:00"
    )
    their_s, their_v, drawn_a = np.array(log, float).T
    moved_ah = -drawn_a * np.gradient(their_s) / 3600
    charging = drawn_a < -0.1
    returned = np.cumsum(moved_ah[charging]) / -moved_ah[drawn_a > 2].sum()

    jar = Jar(profile(17))
    while jar.voltage_v(-3) > their_v.min():
        jar.step(-3, 30)
    jar.step(0, 7200)
    empty_soc = jar.soc
    for part in (0.1, 0.3, 0.5, 0.7):
        while jar.soc < empty_soc + part * (1 - empty_soc):
            jar.step(2.65, 60)
        measured_v = np.interp(part, returned, their_v[charging])
        assert jar.voltage_v(2.65) == pytest.approx(measured_v, abs=0.3)


@pytest.mark.parametrize(("temperature_c", "factor"), [(40, 1.02), (0, 0.85), (-15, 0.65)])
def test_capacity_follows_the_makers_temperature_table(temperature_c, factor):
    ratio = delivered(0.05, temperature_c=temperature_c) / delivered(0.05)
    assert ratio == pytest.approx(factor, abs=0.05)


def test_cold_costs_more_at_a_high_rate():
    kept = [delivered(rate_c, temperature_c=0) / delivered(rate_c) for rate_c in (0.05, 2)]
    assert kept[1] < kept[0] - 0.05


def test_capacity_factor_scales_what_is_delivered():
    assert delivered(0.05, capacity_factor=0.5) / delivered(0.05) == pytest.approx(0.5, abs=0.02)


@pytest.mark.parametrize(("soc", "dips"), [(1.0, True), (0.9, False)])
def test_only_a_full_jar_dips_and_recovers_at_the_start_of_a_discharge(soc, dips):
    jar, curve = Jar(profile(), soc=soc), []
    for _ in range(200):
        jar.step(-20, 3)
        curve.append(jar.voltage_v(-20))
    recovery_v = max(curve - np.minimum.accumulate(curve))
    assert recovery_v > 0.02 if dips else recovery_v == 0


def test_the_voltage_left_by_floating_fades_over_hours():
    jar = Jar(profile())
    assert 13.0 < jar.voltage_v() < 13.3
    jar.step(0, 12 * 3600)
    assert 12.7 < jar.voltage_v() < 12.8


def test_a_load_step_shows_the_resistance_factor():
    def step_ohm(factor):
        jar = Jar(profile(resistance_mohm=4), soc=0.95)
        jar.resistance_factor = factor
        return (jar.voltage_v(-50) - jar.voltage_v(-150)) / 100

    assert step_ohm(1) == pytest.approx(0.004, rel=0.25)
    assert step_ohm(1.5) / step_ohm(1) == pytest.approx(1.5)


def test_ten_jars_at_48_a_hide_a_weak_one_that_collapses_within_a_minute():
    plant = ten_jar_case()
    plant.mains = False
    string, weak = plant.terminals.strings["a"], TEN_JAR_WEAK - 1
    while string.jar_v[weak] > 10.5:
        plant.step(1)
    assert plant.time_s / 60 == pytest.approx(12, abs=0.5)
    assert np.delete(string.jar_v, weak) == pytest.approx(11, abs=0.2)
    assert sum(string.jar_v) > 105
    plant.step(10)
    assert string.jar_v[weak] > 10.0
    plant.step(50)
    assert string.jar_v[weak] == pytest.approx(6, abs=1)


def test_a_flat_jar_passes_the_trickle_and_one_with_a_shorted_cell_does_not():
    healthy, shorted = Jar(profile(), soc=0), Jar(profile(), soc=0.3)
    shorted.shorted_cells = 1
    assert healthy.voltage_v(1) < 10.8
    healthy.step(1, 2 * 3600)
    shorted.step(1, 4 * 3600)
    assert healthy.voltage_v(1) > 10.8 > shorted.voltage_v(1)


def test_an_impossible_charge_is_refused():
    with pytest.raises(ValueError, match="soc is 80"):
        Jar(profile(), soc=80)
