"""A cabinet that only its UPS measures, from the simulated battery to the decisions."""

import pytest

from tests.support.ups_bench import LOGIN, UpsBench

STATUS, VOLTAGE = "ups.status", "battery.voltage"


def started(**options):
    bench = UpsBench(**options)
    bench.run(40)
    return bench


def test_on_float_it_raises_no_alarm_and_names_no_jar():
    bench = started()
    bench.run(7200, 30)
    state = bench.state
    assert (bench.alarms, bench.codes("alarm_raised")) == (set(), [])
    assert (state.power, state.lowest_jar, state.lowest_jar_v) == ("mains", None, None)
    assert (state.current_estimated, state.ups.load_w) == (True, 600)


@pytest.mark.parametrize("step_v", [0.1, 1.0])
def test_servers_are_signalled_near_the_end_and_the_cabinet_recovers(step_v):
    bench = started(step_v=step_v)
    bench.plant.hosts_stop_s, bench.plant.mains = 1e9, False
    jars = bench.plant.terminals.strings["a"]
    signal_s = bench.run_until(lambda: bench.state.supply != "on", 7200, 2)
    cause, cutoff_v = bench.state.cause, 24 * bench.state.cutoff_v_per_cell
    left_s = bench.run_until(lambda: sum(jars.jar_v) <= cutoff_v, 7200, 2)
    assert 120 <= left_s <= signal_s / 3
    assert (cause.string, cause.jar) == ("a", None)
    bench.run(60, 2)
    assert set(bench.codes("alarm_raised")) <= {"on_battery", "battery_low", "jar_at_cutoff"}
    assert bench.state.supply == "shutting_down", "there is no contactor"
    bench.plant.mains = True
    bench.run_until(lambda: bench.state.supply == "on", 5 * 3600, 30)


@pytest.mark.parametrize("says", [{}, {VOLTAGE: "0", "ups.load": "0"}, {VOLTAGE: "54.4"}])
@pytest.mark.parametrize("linked", [True, False])
def test_the_low_battery_flag_stops_the_servers_whatever_else_is_known(says, linked):
    bench = UpsBench()
    bench.says, bench.linked = says | {STATUS: "OL LB"}, linked
    bench.run(40)
    bench.says[STATUS], bench.plant.mains = "OB", False
    bench.run(20)
    assert bench.frame.outputs.supply == "on"
    bench.says[STATUS] = "OB LB"
    bench.run(4)
    cause = bench.frame.outputs.cause
    assert cause.by == ("controller" if linked else "edge")
    assert cause.reason == "the UPS reports a low battery"
    assert ("battery_low" in bench.alarms) is linked


@pytest.mark.parametrize("says", [None, {VOLTAGE: "0"}, {VOLTAGE: "32.0"}, {STATUS: ""}])
def test_a_ups_that_vanishes_or_lies_in_an_outage_raises_an_alarm_and_drops_nothing(says):
    bench = started()
    bench.plant.mains = False
    bench.run(120, 2)
    bench.answers, bench.says = says is not None, says or {}
    bench.run(300, 2)
    assert "source_fault" in bench.alarms
    bench.answers, bench.says = True, {}
    bench.run(60, 2)
    assert (bench.alarms, bench.actions) == ({"on_battery"}, [])


def test_one_low_value_that_stands_for_a_whole_poll_confirms_nothing():
    bench = started()
    bench.plant.mains = False
    bench.run(120)
    bench.says = {VOLTAGE: "38.0"}
    bench.run(30)
    bench.says = {}
    bench.run(120)
    assert (bench.actions, bench.state.supply) == ([], "on")


@pytest.mark.parametrize("status", ["OL DISCHRG LB", "OB CAL LB"])
def test_a_worn_battery_that_fails_the_ups_s_self_test_stops_no_server(status):
    bench = started()
    bench.says = {STATUS: status, VOLTAGE: "37.0"}
    bench.run(40)
    bench.says = {STATUS: "OL RB"}
    bench.run(60)
    assert (bench.actions, bench.alarms) == ([], {"ups_battery_bad"})
    assert bench.codes("test") == ["started", "ended"]


@pytest.mark.parametrize(
    ("during", "after", "result"),
    [
        ({STATUS: "OL DISCHRG", VOLTAGE: "49.5"}, {}, "passed"),
        ({"ups.test.result": "In progress"}, {"ups.test.result": "Done and passed"}, "passed"),
        ({"ups.test.result": "In progress"}, {"ups.test.result": "Done and error"}, "failed"),
        ({STATUS: "OL CAL", VOLTAGE: "42.1"}, {}, "failed"),
        ({STATUS: "OB"}, {}, "aborted"),
        ({}, {}, "aborted"),
    ],
)
def test_a_test_by_the_ups_is_judged_by_what_it_showed(during, after, result):
    bench = started(upsd=LOGIN | {"battery_test": True})
    assert bench.command("battery_test").ok
    assert bench.state.ups_test_requested
    bench.says = during
    bench.run(10)
    bench.says = after
    bench.run(120)
    assert (bench.state.last_test.result, bench.state.ups_test_requested) == (result, False)
    assert ("test_failed" in bench.alarms, bench.actions) == (result == "failed", [])


def test_a_test_needs_the_setting_a_charged_battery_and_a_ups_that_answers():
    assert started(upsd=LOGIN).command("battery_test").code == "unsupported"
    bench = started(upsd=LOGIN | {"battery_test": True})
    bench.says = {"battery.charge": "94"}
    bench.step()
    assert "not full" in bench.command("battery_test").message
    bench.answers = False
    bench.step()
    assert "cannot be read" in bench.command("battery_test").message


def test_a_schedule_asks_for_the_test_when_it_is_due():
    bench = started(upsd=LOGIN, tests={"every_days": 1})
    waited_s = bench.run_until(lambda: bench.state.ups_test_requested, 2 * 86_400, 600)
    assert waited_s == pytest.approx(86_400, abs=600)


@pytest.mark.parametrize("shunt", [True, False])
def test_beside_per_jar_sensors_it_gives_mains_and_a_weak_jar_is_named(shunt):
    bench = started(wired=["jar_v", "voltage_v", *["current_a"] * shunt])
    bench.plant.jar("a", 3).capacity_factor, bench.plant.mains = 0.6, False
    bench.run_until(lambda: bench.state.supply != "on", 7200, 2)
    assert (bench.state.cause.jar, bench.state.current_estimated) == (3, not shunt)
    bench.plant.mains = True
    bench.run(60)
    assert bench.state.power == "mains"
    measured = {"capacity_replace"} if shunt else set()
    assert set(bench.codes("alarm_raised")) == {"on_battery", "battery_low", "weak_jar", *measured}
