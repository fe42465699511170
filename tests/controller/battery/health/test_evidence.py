"""What is not wear gets no verdict, and what is wear still gets one. Each seed draws its sizes."""

import math
from random import Random

import pytest
from pytest import approx

from jarwatch_controller.battery.monitor import Monitor
from jarwatch_controller.cabinet.alarms import AlarmEngine
from jarwatch_schemas.messages import Quality, StringQuality
from tests.support.frames import make_frame, make_spec
from tests.support.health_frames import FLOAT_V, HealthBench, draw, step
from tests.support.monitored import DAY_S, HOUR_S


def seeds(count):
    return pytest.mark.parametrize("seed", range(count))


def alarms_of(spec, rows):
    """The alarms of a log with no string channel, whose rows are time, current and voltages."""
    monitor, engine, raised = Monitor(spec), AlarmEngine(spec.alarms), set()
    for time_s, current_a, jar_v in rows:
        seen = monitor.observe(make_frame(time_s, jar_v, current_a, voltage_v=None), time_s)
        changes = engine.update(seen.findings, time_s, None)
        raised |= {(change.alarm.code, change.alarm.jar) for change in changes if change.raised}
    return raised


def discharge(random, capacities, noise_v, step_v, depth):
    """A steady discharge of jars that hold these parts of 24 Ah, to `depth` of the smallest."""
    load_a, rows = 24 * random.uniform(0.05, 0.2), random.randint(50, 150)
    for row in range(rows):
        used = depth * min(capacities) * row / rows
        true_v = [12.7 - 0.9 * used / c - 1.2 * (used / c) ** 12 for c in capacities]
        jar_v = [round(random.gauss(v, noise_v) / step_v) * step_v for v in true_v]
        yield used * 24 / load_a * HOUR_S, -load_a, jar_v


@seeds(24)
def test_noise_and_rounding_make_no_weak_jar(seed):
    random = Random(seed)
    jars, step_v = random.randint(2, 6), random.choice([0.001, 0.01, 0.1])
    rows = discharge(
        random, [1] * jars, random.uniform(0.01, 0.08), step_v, random.uniform(0.2, 0.6)
    )
    assert "weak_jar" not in {code for code, _ in alarms_of(make_spec(jars), rows)}


@seeds(8)
def test_a_weak_jar_is_named_through_the_noise(seed):
    random = Random(seed)
    capacities = [random.uniform(0.4, 0.6)] + [1] * random.randint(1, 5)
    rows = discharge(random, capacities, random.uniform(0.005, 0.04), 0.01, 0.98)
    raised = alarms_of(make_spec(len(capacities)), rows)
    assert {jar for code, jar in raised if code == "weak_jar"} == {1}


@seeds(12)
def test_noise_and_rounding_make_no_high_resistance(seed):
    random, cabinet = Random(seed), HealthBench(3)
    noise_v, step_v = random.uniform(0.02, 0.06), random.choice([0.01, 0.1, 0.25])
    for _ in range(6):
        cabinet.hold(DAY_S, 12.5, 0.0, every_s=DAY_S, mains=False, voltage_v=None)
        for load_a in [random.uniform(4, 8)] * 12 + [random.uniform(14, 30)] * 4:
            read_v = [random.gauss(12.6 - load_a / 100, noise_v) for _ in range(3)]
            jar_v = [round(v / step_v) * step_v for v in read_v]
            cabinet.hold(4, jar_v, -load_a, every_s=4, voltage_v=None)
    assert not {"resistance_high", "resistance_replace"} & cabinet.ever


def recharge(random, start_v, top_v):
    """Rest, then a constant current up to `top_v`, and then a falling current at that voltage."""
    every_s, bulk_a = random.uniform(20, 600), 24 * random.uniform(0.03, 0.35)
    bulk_s, taper_s = random.uniform(0.2, 0.8) * 24 / bulk_a * HOUR_S, random.uniform(1200, 7200)
    for row in range(int((bulk_s + 10 * taper_s) / every_s)):
        since_s = (row - 2) * every_s
        if since_s < 0:
            yield row * every_s, 0.0, [start_v]
        elif since_s < bulk_s:
            rise = 0.3 + 0.7 * (since_s / bulk_s) ** 2
            yield row * every_s, bulk_a, [start_v + rise * (top_v - start_v)]
        else:
            yield row * every_s, bulk_a * math.exp((bulk_s - since_s) / taper_s), [top_v]


@seeds(24)
def test_a_recharge_is_no_float_current(seed):
    random = Random(seed)
    start_v = random.uniform(11.6, 12.8) if seed % 3 else random.uniform(13.35, 13.6)
    rows = recharge(random, start_v, random.uniform(max(13.5, start_v + 0.6), 14.6))
    raised = {code for code, _ in alarms_of(make_spec(1), rows)}
    assert not raised & {"float_current_high", "thermal_runaway"}


def test_a_current_that_stays_high_after_a_recharge_is_found():
    cabinet = HealthBench().hold(600, 12.2, 0.0).hold(2 * HOUR_S, 12.9, 2.4)
    assert "float_current_high" in cabinet.hold(3 * DAY_S, current_a=1.0, every_s=1800).ever


@seeds(12)
def test_a_short_log_gives_a_jars_whole_float_offset_or_none(seed):
    random = Random(seed)
    cabinet, offset_v = HealthBench(random.randint(3, 12)), random.uniform(0.05, 0.14)
    jar_v, every_s = cabinet.but(FLOAT_V, jar2=FLOAT_V + 6 * offset_v), random.uniform(1, 100)
    assert cabinet.hold(every_s, jar_v, every_s=every_s).jar(2).float_offset_v_per_cell is None
    cabinet.hold(600, jar_v, every_s=every_s)
    assert cabinet.jar(2).float_offset_v_per_cell == approx(offset_v, abs=1e-4)


@seeds(6)
@pytest.mark.parametrize("fault", [None, "channel", "wire"])
def test_a_sag_counts_only_if_the_string_confirms_it_and_no_neighbour_mirrors_it(fault, seed):
    cabinet, sag_v = HealthBench(24), Random(seed).uniform(0.095, 0.1)
    jar_v = cabinet.but(12.58, jar3=12.58 - sag_v, jar4=12.58 + sag_v * (fault == "wire"))
    cabinet.hold(2 * HOUR_S)
    string_v = 24 * 12.58 if fault else sum(jar_v)
    cabinet.hold(20, jar_v, -12, every_s=1, voltage_v=string_v)
    assert not cabinet.reading.faults
    assert (cabinet.jar(3).wear > 0.5) is (fault is None)


def test_a_jump_within_an_outage_counts_only_when_it_is_repeated():
    cabinet = step(HealthBench())
    worn = cabinet.but(10, jar3=20)
    assert not draw(draw(cabinet, 36, 40, worn), 12, 40, worn).ever
    for _ in range(10):
        draw(draw(cabinet, 36, 10, worn), 12, 10, worn)
    assert ("resistance_high", 3) in cabinet.raised
    assert step(cabinet, worn).jar(3).resistance_rise_pct == approx(100, abs=5)


def test_the_next_step_withdraws_a_verdict_that_it_disproves():
    cabinet = step(HealthBench())
    assert step(cabinet, cabinet.but(10, jar3=17)).jar(3).verdict == "replace"
    draw(draw(cabinet, 36, 40), 12, 20)
    assert (cabinet.jar(3).verdict, cabinet.raised) == ("good", set())


@pytest.mark.parametrize(
    ("later_s", "reads_v", "verdict"),
    [(60, 3.0, "good"), (60, None, "replace"), (4000, 3.0, "replace")],
)
def test_what_a_channel_showed_just_before_it_was_found_faulty_is_dropped(
    later_s, reads_v, verdict
):
    cabinet = step(HealthBench())
    step(cabinet, cabinet.but(10, jar3=17, jar6=17)).restart()
    cabinet.hold(later_s, 12.2, -12, every_s=20)
    cabinet.hold(20, cabinet.but(12.2, jar3=reads_v), -12, every_s=1, voltage_v=8 * 12.2)
    assert [cabinet.jar(n).verdict for n in (3, 6)] == [verdict, "replace"]


@pytest.mark.parametrize(("later_s", "verdict"), [(60, "good"), (4000, "replace")])
def test_a_channel_that_was_faulty_measures_nothing_for_an_hour(later_s, verdict):
    cabinet = step(HealthBench()).hold(2 * HOUR_S, 12.5, -12, every_s=600)
    cabinet.hold(20, cabinet.but(12.5, jar3=3.0), -12, every_s=1, voltage_v=8 * 12.5)
    worn = cabinet.but(10, jar3=17)
    draw(draw(draw(cabinet, 12, later_s, worn, every_s=10), 12, 10, worn), 36, 10, worn)
    assert not cabinet.reading.faults
    assert cabinet.jar(3).verdict == verdict


def test_an_estimated_current_measures_no_resistance_and_no_float_current():
    quality = StringQuality(current_a=Quality(estimated=True))
    cabinet = step(HealthBench(), quality=quality)
    assert (cabinet.jar(1).resistance_mohm, cabinet.jar(1).verdict) == (None, "unknown")
    assert cabinet.hold(HOUR_S, current_a=0.0, quality=quality).string().float_current_a is None


def test_voltages_from_before_a_step_are_not_paired_with_the_current_after_it():
    cabinet = HealthBench()
    for second in range(120):
        measured_s = second - second % 20
        load_a, loaded_a = (12 if at_s < 50 else 36 for at_s in (second, measured_s))
        quality = StringQuality(jar_v=Quality(age_s=second - measured_s))
        cabinet.hold(1, 12.613 - loaded_a / 100, -load_a, every_s=1, quality=quality)
    assert cabinet.jar(1).resistance_mohm == approx(10, rel=0.01)
