"""Open strings, dead jars, pulsing loads and a UPS that tests itself."""

from itertools import cycle

import pytest

from jarwatch_schemas.messages import Power, Severity
from tests.support.drawn import DrawnBench, NutClient, draws, move_jar

pytestmark = pytest.mark.slow


@pytest.mark.slow
@pytest.mark.failure(31)
@pytest.mark.parametrize("opens", ["on float", "in the outage"])
@draws(3)
def test_an_open_cell_in_a_parallel_string_leaves_the_load_on_the_other(draw, opens):
    bench = DrawnBench(draw, jars=(4, 16), strings="ab", rate_c=draw.uniform(0.4, 0.9))
    string, jar = draw.choice("ab"), draw.randint(1, bench.jars)
    if opens == "in the outage":
        bench.plant.mains = False
        bench.run(draw.uniform(5, 120))
    bench.plant.jar(string, jar).open_cell = True
    bench.run(10)
    bench.plant.mains = False
    bench.run(draw.uniform(150, 250))
    assert bench.load_was_kept
    alarm = bench.alarm("string_open")
    assert (alarm.string, alarm.jar) == (string, jar)
    # With both strings it would be more than twice as long.
    assert 0.6 < bench.state.runtime_s / bench.true_runtime_s() < 1.3


@pytest.mark.slow
@pytest.mark.failure(31)
@draws(2)
def test_the_string_that_carries_the_load_alone_is_still_cut_off(draw):
    bench = DrawnBench(draw, jars=(2, 10), strings="ab", rate_c=draw.uniform(0.9, 1.1))
    weak, bench.plant.mains = bench.weaken(draw), False
    bench.run(draw.uniform(5, 60))
    bench.plant.jar("b", draw.randint(1, bench.jars)).open_cell = True
    bench.assert_cut_off_in_time()
    assert (bench.gate.latch.cause.string, bench.gate.latch.cause.jar) == ("a", weak)


@pytest.mark.slow
@pytest.mark.failure(32)
@pytest.mark.parametrize("opens", ["on float", "in an outage"])
@draws(3)
def test_an_open_breaker_is_alarmed_for_as_long_as_it_is_open(draw, opens):
    names = draw.choice(["ab", "abc"])
    bench = DrawnBench(draw, jars=(1, 12), strings=names, rate_c=draw.uniform(0.1, 0.6))
    plant, string = bench.plant, draw.choice(names)
    plant.mains = opens == "on float"
    bench.run(draw.uniform(5, 60))
    plant.open_breakers = {string}
    bench.run_until(lambda: bench.alarm("string_open"), 60)
    for mains, duration_s, every_s in [(False, 60, 1), (True, 60, 1), (True, 86_400, 900)]:
        plant.mains = mains
        bench.run(duration_s * draw.uniform(0.5, 1.5), every_s)
    alarm = bench.alarm("string_open")
    assert (alarm.string, alarm.jar, alarm.severity) == (string, None, Severity.CRITICAL)
    assert "string_open" not in bench.codes("alarm_cleared")
    assert bench.load_was_kept
    plant.open_breakers = set()
    bench.run_until(lambda: not bench.alarm("string_open"), 120)


@pytest.mark.slow
@pytest.mark.failure(33)
@draws(4)
def test_an_open_cell_in_the_only_string_is_critical_and_promises_no_runtime(draw):
    bench = DrawnBench(draw, jars=(4, 40), load_w=500)
    bench.run(4 * 3600, 600)
    assert bench.state.runtime_s > 0
    jar = draw.randint(1, bench.jars)
    bench.plant.jar("a", jar).open_cell = True
    bench.run(draw.uniform(30, 120))
    bench.run(draw.uniform(1, 3) * 86_400, 1800)
    alarm = bench.alarm("string_open")
    assert (alarm.string, alarm.jar, alarm.severity) == ("a", jar, Severity.CRITICAL)
    assert not bench.state.runtime_s
    assert not bench.state.runtime_low_s
    assert not {"equalize_advised", "sense_wiring"} & set(bench.codes("alarm_raised"))
    assert bench.load_was_kept
    bench.plant.jar("a", jar).open_cell = False
    bench.run_until(lambda: not bench.alarm("string_open"), 120)


@pytest.mark.slow
@pytest.mark.failure(34)
@draws(5)
def test_a_jar_that_sinks_on_mains_beside_a_dead_charger_is_a_critical_alarm(draw):
    bench = DrawnBench(draw, rate_c=0.0)
    bench.plant.charger.enabled = False
    jar, end_v, takes_s = draw.randint(1, bench.jars), draw.uniform(1, 5), draw.uniform(60, 7200)
    since_s, start_v = bench.now_s, bench.true_v(jar)
    bench.tamper = move_jar(
        jar, lambda: start_v + (end_v - start_v) * min((bench.now_s - since_s) / takes_s, 1)
    )
    bench.run(takes_s, takes_s / 60)
    bench.run(60)
    alarm = bench.alarm("jar_dead")
    assert (alarm.string, alarm.jar, alarm.severity) == ("a", jar, Severity.CRITICAL)
    assert bench.load_was_kept


@pytest.mark.failure(35)
@draws(6)
def test_a_jar_that_is_under_its_cutoff_in_most_frames_of_a_pulsing_load_is_cut_off(draw):
    bench = DrawnBench(draw, rate_c=draw.uniform(0.02, 0.15))
    plant, jar = bench.plant, draw.randint(1, bench.jars)
    plant.jar("a", jar).resistance_factor = draw.uniform(4, 5)
    plant.mains = False
    bench.run(draw.uniform(5, 60))
    heavy_a = draw.uniform(1.9, 2.2) * bench.spec.capacity_ah
    pulses, under = cycle([heavy_a] * draw.randint(2, 4) + [plant.load_a]), []
    while not plant.terminals.disconnect:
        plant.load_a = next(pulses)
        bench.step()
        under.append(bench.past_cutoff)
        assert under[-1] == (plant.load_a == heavy_a)
        assert len(under) <= 15
    assert sum(under) >= 3
    assert bench.gate.latch.cause.jar == jar


@pytest.mark.failure(36)
@draws(5)
def test_the_self_test_of_a_ups_is_recorded_and_pages_nobody(draw):
    bench = DrawnBench(draw, jars=(1, 20), rate_c=draw.uniform(0.2, 2.0))
    nut, duration_s = NutClient(bench), draw.randint(10, 60)
    bench.plant.charger.enabled = False
    bench.run(2)
    for _ in range(duration_s - 2):
        assert nut.status == "OL DISCHRG"
        bench.step()
    bench.plant.charger.enabled = True
    bench.run(90)
    assert nut.status in ("OL", "OL CHRG")
    assert bench.codes("test") == ["started", "ended"]
    assert [(each.kind, each.duration_s) for each in bench.discharges] == [
        ("test", pytest.approx(duration_s, abs=2))
    ]
    assert [event for event in bench.events if event.severity is not Severity.INFO] == []
    assert not bench.codes("power")
    assert bench.load_was_kept


@pytest.mark.failure(36)
@draws(2)
def test_a_jar_that_collapses_in_a_self_test_is_cut_off(draw):
    bench = DrawnBench(draw, jars=(1, 20), rate_c=draw.uniform(0.5, 2.0))
    bench.plant.charger.enabled = False
    bench.run(draw.uniform(5, 40))
    bench.plant.jar("a", draw.randint(1, bench.jars)).shorted_cells = 2
    bench.assert_cut_off_in_time(2)


@pytest.mark.failure(36)
@pytest.mark.parametrize(("mains", "limit_s"), [(False, 1), (True, 75)])
@draws(1)
def test_a_self_test_becomes_an_outage_if_mains_fails_or_it_does_not_end(draw, mains, limit_s):
    bench = DrawnBench(draw, jars=(1, 20), rate_c=draw.uniform(0.2, 1.0))
    nut = NutClient(bench)
    bench.plant.charger.enabled = False
    bench.run(draw.uniform(5, 40))
    bench.plant.mains = mains
    bench.run_until(lambda: bench.state.power is Power.BATTERY, limit_s)
    assert nut.status == "OB DISCHRG"
    assert bench.codes("test") == ["started", "aborted"]
