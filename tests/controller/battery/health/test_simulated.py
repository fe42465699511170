"""Simulated strings of 40 jars, read through imperfect channels."""

import pytest

from jarwatch_schemas.messages import EventKind
from tests.support.ageing import live_a_year, make_bench, needless_alarms, run_away
from tests.support.frames import make_spec
from tests.support.monitored import DAY_S, HOUR_S, MonitoredCabinet, rough_sensors


@pytest.mark.slow
@pytest.mark.parametrize(("rate_c", "outage_s", "every_s"), [(1, 20, 1), (0.5, 900, 60)])
@pytest.mark.parametrize("from_new", [False, True])
def test_a_jar_with_half_as_much_resistance_again_is_ranked_first(
    rate_c, outage_s, every_s, from_new
):
    cabinet = MonitoredCabinet(make_spec(40), rate_c=rate_c, spoil=rough_sensors(1))
    if not from_new:
        cabinet.outage(outage_s, every_s)
    cabinet.plant.jar("a", 17).resistance_factor = 1.5
    cabinet.run(2 * DAY_S, every_s=1800)
    cabinet.outage(outage_s, every_s)
    assert [jar.jar for jar in cabinet.report().ranked] == [17]
    assert cabinet.found.keys() == {("resistance_high", 17)}


@pytest.mark.slow
@pytest.mark.parametrize(("rate_c", "every_s"), [(1, 1), (0.3, 60)])
def test_a_jar_with_30_percent_less_capacity_is_ranked_first(rate_c, every_s):
    cabinet = MonitoredCabinet(make_spec(40), rate_c=rate_c, spoil=rough_sensors(2))
    cabinet.plant.jar("a", 31).capacity_factor = 0.7
    cabinet.run(HOUR_S)
    cabinet.outage(5 * HOUR_S, every_s)
    assert [jar.jar for jar in cabinet.report().ranked] == [31]
    (discharge,) = cabinet.discharges
    assert min(discharge.jars, key=lambda jar: jar.capacity_pct or 100).jar == 31


def test_a_test_load_finds_a_worn_jar_without_an_outage():
    tests = {"resistance_every_days": 0.01}
    bench = make_bench(charge_mode="four_state", test_load=True, tests=tests)
    bench.plant.jar("a", 9).resistance_factor = 1.8
    bench.run_until(lambda: "resistance_replace" in bench.alarms, limit_s=HOUR_S, dt_s=3)
    assert {alarm.jar for alarm in bench.state.alarms if "resistance" in alarm.code} == {9}
    assert "on_battery" not in bench.codes(EventKind.ALARM_RAISED)


@pytest.mark.slow
@pytest.mark.parametrize("rate_c", [0.2, 1])
def test_outages_in_quick_succession_are_not_taken_for_wear(rate_c):
    cabinet = MonitoredCabinet(make_spec(8), rate_c=rate_c, spoil=rough_sensors(3))
    for wait_h in (1, 8, 14, 20, 30, 72):
        cabinet.run(wait_h * HOUR_S)
        cabinet.outage(0.3 * HOUR_S / rate_c, every_s=5)
        assert max(abs(jar.resistance_rise_pct) for jar in cabinet.report().jars) < 12
    assert not cabinet.found


@pytest.mark.slow
def test_a_healthy_string_raises_no_alarm_in_a_year_with_outages(monkeypatch):
    # Most of the cost is jars on float, where nothing moves. A current still shortens the stride.
    monkeypatch.setattr("jarwatch_simulator.plant._LONGEST_STRIDE_S", HOUR_S)
    bench = make_bench(charge_mode="four_state")
    live_a_year(bench, seed=0, quiet_every_s=5 * HOUR_S)
    assert needless_alarms(bench) == []
    assert len(bench.discharges) == bench.codes(EventKind.ALARM_RAISED).count("on_battery") >= 10


@pytest.mark.slow
@pytest.mark.parametrize("probes", [True, False])
def test_a_runaway_is_stopped_under_50_degrees(probes):
    def without_probes(scan):
        scan.strings[0].jar_c.clear()
        return scan

    bench = make_bench(charge_mode="four_state")
    if not probes:
        bench.tamper = without_probes
    assert 33 < run_away(bench, 6 * HOUR_S) < 50
    assert "thermal_runaway" in bench.alarms
    assert (bench.state.stage, bench.plant.hosts) == ("off", "running")


@pytest.mark.slow
def test_left_alone_the_same_string_passes_50_degrees():
    bench = make_bench(charge_mode="observe")
    assert run_away(bench, 6 * HOUR_S) > 50
    assert "thermal_runaway" in bench.alarms
