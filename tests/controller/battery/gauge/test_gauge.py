"""The gauge on simulated cabinets."""

import math
from random import Random

import pytest
from pydantic import TypeAdapter

from jarwatch_controller.battery.estimate import Estimate
from jarwatch_controller.battery.gauge.cabinet_gauge import Gauge, GaugeMemory
from tests.support.frames import make_frame, make_spec, make_string, readings
from tests.support.gauge import Rig, outage_errors_pct

HOUR_S, DAY_S = 3600, 86_400
MEMORY = TypeAdapter(GaugeMemory)


def floated(rate_c=1.0, jars=4, profile=None, **settings):
    spec = make_spec(jars, profile, **settings)
    rig = Rig(spec, load_w=rate_c * spec.capacity_ah * 12 * jars)
    rig.run(300, 60)
    return rig


def in_outage(after_s=600, **options):
    rig = floated(**options)
    rig.plant.mains = False
    rig.run(after_s, 2)
    return rig


def changing(**changes):
    """A tamper that passes fields of every string through these functions."""

    def tamper(frame):
        strings = [
            string.model_copy(
                update={k: change(getattr(string, k)) for k, change in changes.items()}
            )
            for string in frame.strings
        ]
        return frame.model_copy(update={"strings": strings})

    return tamper


def restored(gauge, spec):
    return Gauge(spec, MEMORY.validate_json(MEMORY.dump_json(gauge.memory())))


def capacities_pct(rig):
    return [jar.capacity_pct for jar in rig.gauge.jars()]


def recharge(rig):
    rig.plant.mains = True
    rig.run(2 * DAY_S, 900)


def test_a_battery_first_seen_on_float_is_full_and_its_runtime_needs_a_load():
    assert floated().estimate == Estimate(100.0, None, None, True, None)


def test_on_mains_the_runtime_is_at_the_configured_load_and_then_at_the_last_one_seen():
    rig = floated(load_w=300)
    assert rig.estimate.load_w == 300
    assert rig.estimate.runtime_low_s < rig.estimate.runtime_s
    outage = rig.run_to_cutoff(10)
    recharge(rig)
    assert rig.estimate.full
    assert rig.estimate.load_w == pytest.approx(rig.plant.load_w, rel=0.02)
    assert rig.estimate.runtime_s == pytest.approx(10 * len(outage), rel=0.04)


def test_the_load_of_halted_servers_is_not_remembered():
    rig = floated()
    real_w = rig.plant.load_w
    rig.run_to_cutoff(10)
    rig.plant.load_w /= 10
    rig.run(300, 10)
    recharge(rig)
    assert rig.estimate.load_w == pytest.approx(real_w, rel=0.02)


def test_a_battery_first_seen_charging_has_no_charge_until_it_is_full():
    rig = Rig(make_spec(), load_w=500, soc=0.1)
    assert {row.estimate.soc_pct for row in rig.run(HOUR_S, 60)} == {None}
    recharge(rig)
    assert rig.estimate.full


@pytest.mark.parametrize(("jar_v", "soc_pct"), [(12.8, 100), (12.12, 50), (11.4, 0)])
def test_a_battery_first_seen_at_rest_is_judged_by_its_voltage(jar_v, soc_pct):
    spec = make_spec(1)
    estimate = Gauge(spec).update(next(readings(spec, [make_frame(0, [jar_v])])))
    assert estimate.soc_pct == pytest.approx(soc_pct)
    assert not estimate.full


def test_a_full_battery_found_taking_a_bulk_charge_was_drained_unseen():
    rig = floated()
    for jar in rig.plant.jars["a"]:
        jar.soc = 0.3
    rig.run(900, 60)
    assert (rig.estimate.soc_pct, rig.estimate.full) == (None, False)


@pytest.mark.failure(7)
@pytest.mark.parametrize("strings", [{"a": 10}, {"a": 10, "b": 10}])
def test_runtime_follows_a_half_capacity_jar_and_the_finding_names_it(strings):
    rig = floated(0.5, 10, strings=strings)
    rig.plant.jar("a", 7).capacity_factor = 0.5
    rig.plant.mains = False
    rows = rig.run(1500, 10)
    assert [(f.code, f.string, f.jar) for f in rig.gauge.findings()] == [("weak_jar", "a", 7)]
    weakest, second, *_ = sorted(rig.gauge.jars(), key=lambda jar: jar.runtime_s)
    assert (weakest.jar, weakest.runtime_s) == (7, pytest.approx(rig.estimate.runtime_s))
    assert second.runtime_s > 1.5 * weakest.runtime_s
    assert rig.gauge.strings()["a"].runtime_s == rig.estimate.runtime_s
    rows += rig.run_to_cutoff(10)
    assert abs(outage_errors_pct(rows)[1]) < 5
    assert rig.estimate.soc_pct < 2


@pytest.mark.slow
@pytest.mark.parametrize("rate_c", [0.05, 0.3, 1.0, 3.0])
def test_a_healthy_string_is_never_weak_and_never_reads_under_90_percent(rate_c):
    rig = floated(rate_c, 6)
    dt_s = 8 / rate_c**1.3
    frames = len(floated(rate_c, 6).run_to_cutoff(dt_s))
    for depth in (0.1, 0.5, 0.65, 0.8, 1.0):
        rig.plant.mains = False
        for _ in range(int(depth * frames)):
            rig.step(dt_s)
            assert not rig.gauge.findings()
        recharge(rig)
        assert all(pct is None or pct >= 90 for pct in capacities_pct(rig))
        assert depth > 0.1 or capacities_pct(rig) == [None] * 6
    assert None not in capacities_pct(rig)


@pytest.mark.parametrize("ambient_c", [5.0, 25.0])
def test_a_jar_with_30_percent_less_is_reported_until_it_is_replaced(ambient_c):
    rig = Rig(make_spec(), load_w=230, ambient_c=ambient_c)
    rig.plant.jar("a", 3).capacity_factor = 0.7
    rig.run(300, 60)
    rig.run_to_cutoff(60)
    recharge(rig)
    first, second, weak, fourth = capacities_pct(rig)
    assert 65 < weak < 82
    assert min(first, second, fourth) > 95
    before_s = rig.estimate.runtime_s
    rig.gauge.replace_jar("a", 3)
    rig.step(60)
    assert capacities_pct(rig) == [first, second, None, fourth]
    assert rig.estimate.runtime_s > 1.2 * before_s


def test_forty_jars_are_measured_in_the_frame_that_ends_the_outage():
    rig = floated(0.3, 40)
    rig.plant.jar("a", 31).capacity_factor = 0.8
    rig.plant.mains = False
    rig.run(6600, 60)
    assert capacities_pct(rig) == [None] * 40
    rig.plant.mains = True
    rig.step(1)
    weakest, *others = sorted(capacities_pct(rig))
    assert weakest == capacities_pct(rig)[30] < 0.88 * others[0]
    assert 95 < others[0] <= others[-1] < 1.07 * others[0]


def test_a_discharge_that_did_not_start_full_measures_no_capacity():
    rig = Rig(make_spec(), load_w=300, soc=0.6)
    rig.run_to_cutoff(30)
    recharge(rig)
    assert capacities_pct(rig) == [None] * 4


@pytest.mark.parametrize(("string", "jar"), [("b", 1), ("a", 0), ("a", 5)])
def test_replacing_a_jar_that_does_not_exist_is_refused(string, jar):
    with pytest.raises(ValueError, match="no "):
        Gauge(make_spec()).replace_jar(string, jar)


@pytest.mark.slow
@pytest.mark.failure(12)
@pytest.mark.parametrize("offset_a", [-0.12, 0.12])
def test_a_current_offset_for_30_days_moves_neither_the_charge_nor_the_next_runtime(offset_a):
    rig, twin = floated(0.05, 1), floated(0.05, 1)
    rig.tamper = changing(current_a=lambda current_a: current_a + offset_a)
    assert min(row.estimate.soc_pct for row in rig.run(30 * DAY_S, 1200)) >= 98
    assert rig.estimate.full
    twin.run(30 * DAY_S, 1200)
    for each in (rig, twin):
        each.plant.mains = False
        each.run(2 * HOUR_S, 60)
    assert rig.estimate.load_w == pytest.approx(twin.estimate.load_w, rel=0.02)
    assert rig.estimate.runtime_s == pytest.approx(twin.estimate.runtime_s, rel=0.03)


@pytest.mark.failure(12)
@pytest.mark.parametrize("reads_a", [None, 0.0])
def test_the_countdown_goes_on_when_the_current_sensor_dies_in_an_outage(reads_a):
    rig = in_outage()
    rig.tamper = changing(current_a=lambda _: reads_a)
    rows = rig.run_to_cutoff(5)
    for time_s, estimate, _ in rows[: -len(rows) // 10]:
        assert 0.5 < estimate.runtime_low_s / (rows[-1].time_s - time_s) < 1.0


def test_one_zero_current_with_no_mains_input_does_not_end_the_discharge():
    rig = in_outage()
    before_s = rig.estimate.runtime_low_s
    zeroed = changing(current_a=lambda _: 0.0)
    rig.tamper = lambda frame: zeroed(frame).model_copy(update={"mains": None})
    rig.step(1)
    assert rig.estimate.runtime_low_s == pytest.approx(before_s, rel=0.1)


def test_an_outage_with_no_current_and_no_known_load_gives_nulls():
    rig = floated()
    rig.tamper = changing(current_a=lambda _: None)
    rig.plant.mains = False
    assert {row.estimate for row in rig.run(120, 2)} == {Estimate()}


@pytest.mark.slow
@pytest.mark.failure(17)
@pytest.mark.parametrize("capacity_ah", [7, 24, 100])
def test_a_weak_charger_is_no_tail_current(capacity_ah):
    rig = floated(0.05, 1, {"capacity_ah": capacity_ah})
    rig.plant.mains = False
    rig.run(12 * HOUR_S, 300)
    rig.plant.mains, rig.plant.charger.current_a = True, 0.02 * capacity_ah
    rig.step(300)
    jar = rig.plant.jar("a", 1)
    while jar.soc < 0.93:
        rig.step(300)
        assert not rig.estimate.full
        assert rig.estimate.soc_pct == pytest.approx(100 * jar.soc, abs=10)
    recharge(rig)
    assert rig.estimate.full


@pytest.mark.slow
@pytest.mark.parametrize("after_s", [0, 6, 12, 22, 32, 600, 610])
@pytest.mark.parametrize(
    "fault",
    [
        pytest.param(changing(current_a=lambda a: 4 * a), id="current spike"),
        pytest.param(
            changing(jar_v=lambda jars: [v - 2.5 for v in jars], voltage_v=lambda v: v - 10),
            id="dip",
        ),
        pytest.param(changing(jar_v=lambda _: [], voltage_v=lambda _: None), id="no voltages"),
    ],
)
def test_a_passing_fault_does_not_collapse_the_cautious_runtime(fault, after_s):
    rig = in_outage(after_s)
    healthy, rig.tamper = rig.tamper, fault
    rows = rig.run(6, 1)
    rig.tamper = healthy
    rows += rig.run(60, 1)
    lows_s = [row.estimate.runtime_low_s for row in rows]
    assert min(low_s for low_s in lows_s if low_s is not None) > 700
    assert lows_s[-1] is not None


def test_a_count_that_has_run_out_yields_to_a_healthy_voltage():
    rig = floated(0.3, 2)
    for jar in rig.plant.jars["a"]:
        jar.capacity_factor = 2.0
    rows = rig.run_to_cutoff(30)
    for time_s, estimate, _ in rows[len(rows) // 3 : -len(rows) // 10]:
        assert estimate.runtime_low_s > 0.45 * (rows[-1].time_s - time_s)


def test_a_start_in_mid_outage_times_no_shutdown_until_the_voltage_has_been_watched():
    rig = Rig(make_spec(), load_w=2300)
    for jar in rig.plant.jars["a"]:
        jar.resistance_factor = 1.5
    rows = rig.run_to_cutoff(1)
    assert {row.estimate.runtime_low_s for row in rows[:30]} == {None}
    ordered_s = next(t for t, estimate, _ in rows if (estimate.runtime_low_s or math.inf) <= 120)
    assert 120 < rows[-1].time_s - ordered_s < 300


def test_no_shutdown_is_timed_while_nothing_is_drawn():
    rig = in_outage()
    rig.plant.terminals.disconnect = True
    rig.run(60, 2)
    assert rig.estimate.runtime_low_s is None
    soc_pct = rig.estimate.soc_pct
    rig.run(600, 10)
    assert rig.estimate.soc_pct >= soc_pct


def test_a_restart_in_mid_outage_resumes_at_once():
    rig, twin = in_outage(1500), in_outage(1500)
    rig.gauge, rig.reading = restored(rig.gauge, rig.spec), None
    for each in (rig, twin):
        each.step(20)
    assert rig.estimate.runtime_s == pytest.approx(twin.estimate.runtime_s, rel=0.05)
    assert rig.estimate.runtime_low_s == pytest.approx(twin.estimate.runtime_low_s, rel=0.1)


def test_learned_capacity_is_kept_only_for_the_battery_that_showed_it():
    rig = floated(0.3)
    rig.run_to_cutoff(60)
    recharge(rig)

    def kept(spec):
        return [jar.capacity_pct for jar in restored(rig.gauge, spec).jars()]

    assert None not in capacities_pct(rig)
    assert kept(make_spec(strings={"a": 4, "b": 4})) == capacities_pct(rig) + [None] * 4
    assert kept(make_spec(5)) == [None] * 5
    assert kept(make_spec(4, {"capacity_ah": 40})) == [None] * 4


def test_nothing_is_counted_across_a_long_silence():
    rig = in_outage(rate_c=0.5)
    rig.plant.mains = True
    rig.plant.step(2 * DAY_S)
    rig.plant.mains = False
    rig.run(300, 2)
    assert rig.estimate.soc_pct > 75


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(20))
def test_absurd_readings_give_numbers_in_range_or_nulls(seed):
    random = Random(seed)
    profile = random.choice([None, {"based_on": "csb-gp12400", "capacity_ah": 40}])
    spec = make_spec(3, profile, strings={"a": 3, "b": 3}, load_w=random.choice([None, 1, 1e6]))
    frames, time_s = [], 0.0
    for _ in range(25):
        mains = random.choice([True, False, False, None])
        current_a = random.choice([None, 0.0, 3.0, -0.06, -2.0, -50.0, -700.0])
        jar_v = [random.choice([None, 1.0, 9.0, 11.5, 12.0, 12.4, 13.6, 16.0]) for _ in range(3)]
        for _ in range(random.randrange(1, 20)):
            time_s += random.choice([0.0, 1.0, 30.0, 60.0, 600.0, 1e5 * (random.random() < 0.1)])
            jar_c = random.choice([25.0, -30.0, 70.0, None])
            strings = [
                make_string(jar_v, current_a, name=name, voltage_v=None, jar_c=jar_c)
                for name in "ab"
            ]
            frames.append(make_frame(time_s, strings=strings, mains=mains))
    gauge = Gauge(spec)
    for reading in readings(spec, frames):
        for estimate in (gauge.update(reading), *gauge.jars()):
            assert 0 <= (estimate.soc_pct or 0) <= 100.001
            assert 0 <= (estimate.runtime_s or 0) < math.inf
        if random.random() < 0.05:
            gauge = restored(gauge, spec)
