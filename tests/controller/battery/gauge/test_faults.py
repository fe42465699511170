"""Faults must not shut servers down, mark a healthy jar weak, or shorten the warning time."""

import math
from collections import Counter

import pytest

from jarwatch_controller.battery.gauge.cabinet_gauge import Gauge
from tests.support.frames import make_frame, make_spec, readings
from tests.support.gauge import Rig

WARNING_S = 120
JARS = 4

spacings = pytest.mark.parametrize("dt_s", [1, 60])
starts = pytest.mark.parametrize("floated_s", [0, 120], ids=["in mid-outage", "from float"])
loads = pytest.mark.parametrize("current_a", [4.8, 48.0])


def outage(jar_v, current_a, times_s, floated_s=120, spec=None):
    """Each time in a hand-made outage, and the gauge's estimate then."""
    spec = spec or make_spec(JARS)
    frames = [make_frame(t, [13.6] * JARS, 0.02, mains=True) for t in range(0, floated_s, 60)]
    frames += [make_frame(floated_s + t, jar_v(t), -current_a, mains=False) for t in times_s]
    gauge = Gauge(spec)
    estimates = [gauge.update(reading) for reading in readings(spec, frames)]
    return list(zip(times_s, estimates[-len(times_s) :], strict=True))


def least_low_s(estimates):
    return min(each.runtime_low_s for each in estimates if each.runtime_low_s is not None)


def in_outage(after_s, rate_c=1.5):
    rig = Rig(make_spec(JARS), load_w=rate_c * 24 * 12 * JARS)
    rig.run(300, 60)
    rig.plant.mains = False
    rig.run(after_s, 2)
    return rig


def without_current(frame):
    strings = [string.model_copy(update={"current_a": None}) for string in frame.strings]
    return frame.model_copy(update={"strings": strings})


def capacities_pct(rig):
    rig.plant.mains = True
    rig.run(120, 60)
    return [jar.capacity_pct for jar in rig.gauge.jars()]


@pytest.mark.slow
@spacings
@starts
@loads
@pytest.mark.parametrize(
    "jar_v",
    [
        pytest.param(lambda t: [11.2] * JARS, id="flat"),
        pytest.param(lambda t: [10.0 if 120 <= t < 122 else 12.0] * JARS, id="dip"),
        pytest.param(lambda t: [12.4 if t < 100 else 11.8] * JARS, id="step"),
        pytest.param(lambda t: [12.2 if t < 200 else 11.5, 12.2, 12.2, 12.2], id="one jar steps"),
        pytest.param(lambda t: [11.8 + 0.9 * math.exp(-t / 20)] * JARS, id="surface charge"),
    ],
)
def test_a_voltage_that_does_not_go_on_falling_times_no_shutdown(jar_v, current_a, floated_s, dt_s):
    rows = outage(jar_v, current_a, range(0, 420, dt_s), floated_s)
    assert least_low_s(estimate for _, estimate in rows) > WARNING_S + 10


@pytest.mark.slow
@spacings
@starts
@pytest.mark.parametrize(("current_a", "cutoff_v"), [(4.8, 10.8), (48.0, 10.2)])
@pytest.mark.parametrize("falling", [1, JARS])
def test_a_steady_ramp_gets_its_warning_time(falling, current_a, cutoff_v, floated_s, dt_s):
    def jar_v(time_s):
        return [12.2 - (12.2 - cutoff_v) * time_s / 720] * falling + [12.2] * (JARS - falling)

    rows = outage(jar_v, current_a, range(0, 720, dt_s), floated_s)
    signalled_s = next(
        t for t, e in rows if e.runtime_low_s is not None and e.runtime_low_s <= WARNING_S
    )
    assert WARNING_S <= 720 - signalled_s <= 4 * WARNING_S


@pytest.mark.parametrize("after_s", [70, 300])
@pytest.mark.parametrize("after_gap", [False, True])
def test_charge_drawn_in_a_time_that_was_not_counted_is_no_knee(after_gap, after_s):
    rig = in_outage(after_s)
    rig.plant.step(200)
    rig.gauge.update(rig.reading._replace(time_s=rig.plant.time_s, dt_s=0.001, after_gap=after_gap))
    rig.reading = rig.reading._replace(time_s=rig.plant.time_s)
    assert least_low_s(row.estimate for row in rig.run(150, 1)) > 2 * WARNING_S


def test_after_an_unknown_time_the_charge_is_read_from_the_voltage_again():
    rig = in_outage(60)
    for jar in rig.plant.jars["a"]:
        jar.soc = 0.5
    rig.gauge.update(rig.reading._replace(after_gap=True))
    rig.run(12, 2)
    assert rig.estimate.soc_pct < 65


def test_a_load_that_rises_behind_a_dead_current_sensor_is_no_knee():
    rig = in_outage(300, rate_c=0.5)
    rig.tamper = without_current
    rig.plant.load_w *= 2
    assert least_low_s(row.estimate for row in rig.run(300, 1)) > 2 * WARNING_S


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["none", "gap", "dead sensor"])
def test_capacity_is_learned_only_from_amp_hours_that_were_counted(fault):
    rig = in_outage(100, rate_c=1.0)
    healthy = rig.tamper
    if fault == "gap":
        rig.step(600)
    elif fault == "dead sensor":
        rig.tamper = without_current
        rig.run(600, 4)
    rig.tamper = healthy
    rig.run_to_cutoff(4)
    assert [pct is not None for pct in capacities_pct(rig)] == [fault == "none"] * JARS


def test_a_faulty_voltage_under_the_cutoff_condemns_no_jar():
    def misread(frame):
        (string,) = frame.strings
        jar_v = [*string.jar_v[:-1], string.jar_v[-1] - 1.6]
        string = string.model_copy(update={"jar_v": jar_v, "voltage_v": sum(jar_v)})
        return frame.model_copy(update={"strings": [string]})

    rig = in_outage(500)
    healthy, rig.tamper = rig.tamper, misread
    rig.run(60, 2)
    rig.tamper = healthy
    assert capacities_pct(rig) == [None] * JARS


@pytest.mark.parametrize("rate_c", [0.01, 0.022, 0.05])
def test_the_surface_charge_under_a_light_load_is_no_discharge_of_a_tiny_jar(rate_c):
    rig = in_outage(0, rate_c)
    assert least_low_s(row.estimate for row in rig.run(900, 4)) > 0.3 * 3600 / rate_c
    assert capacities_pct(rig) == [None] * JARS


@pytest.mark.slow
def test_cabinets_that_lose_mains_together_do_not_fit_together():
    def first_bound_s(name):
        spec = make_spec(JARS).model_copy(update={"name": name})
        rows = outage(lambda t: [12.2 - t / 2000] * JARS, 48.0, range(70), spec=spec)
        return next(t for t, estimate in rows if estimate.runtime_low_s is not None)

    assert max(Counter(first_bound_s(f"ups{n}") for n in range(60)).values()) <= 10


@pytest.mark.slow
def test_a_jar_whose_neighbour_rises_under_load_is_not_measured():
    def crept(frame):
        (string,) = frame.strings
        shift_v = 0.0012 * max(frame.uptime_s - 560, 0)
        jar_v = [string.jar_v[0] + shift_v, string.jar_v[1] - shift_v]
        return frame.model_copy(update={"strings": [string.model_copy(update={"jar_v": jar_v})]})

    rig = Rig(make_spec(2), load_w=1.55 * 24 * 23)
    rig.run(300, 60)
    rig.plant.mains, rig.tamper = False, crept
    rig.run(510, 2)
    assert capacities_pct(rig) == [None, None]


def test_a_first_voltage_that_was_still_the_chargers_is_no_full_start():
    spec, times_s = make_spec(JARS), range(0, 300, 10)
    jars_v = [12.9 if t < 20 else 10.9 - t / 400 for t in times_s]
    frames = [make_frame(t, [v] * JARS, -48.0) for t, v in zip(times_s, jars_v, strict=True)]
    gauge = Gauge(spec)
    for reading in readings(spec, [*frames, make_frame(310, [12.2] * JARS, 2.4, mains=True)]):
        gauge.update(reading)
    assert gauge.capacities() == []
