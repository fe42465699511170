"""Outages, with the real gate and a simulated battery, in virtual time."""

from copy import deepcopy

import pytest

from jarwatch_controller.cabinet import Cabinet
from jarwatch_controller.cabinet.result import Now
from jarwatch_schemas.topics import Leaf
from jarwatch_simulator.published_cases import TEN_JAR_PROFILE, TEN_JAR_WEAK, ten_jar_case
from tests.support.bench import EPOCH, Bench
from tests.support.frames import make_frame, make_spec

HOUR_S = 3600


def ten_jars(**settings):
    spec = make_spec(10, {"cutoff": TEN_JAR_PROFILE.cutoff}, charge_mode="four_state", **settings)
    bench = Bench(spec, ten_jar_case())
    bench.run(20)
    bench.plant.mains = False
    return bench


def until_disconnected(bench, dt_s=1.0):
    """The outage's length, and the lowest jar voltage on the way."""
    started_s, lowest_v = bench.now_s, []

    def disconnected():
        lowest_v.append(min(bench.plant.terminals.strings["a"].jar_v))
        return bench.plant.terminals.disconnect

    bench.run_until(disconnected, 100 * HOUR_S, dt_s)
    return bench.now_s - started_s, min(lowest_v)


def times(bench):
    return {event.code: event.uptime_s for event in reversed(bench.events)}


def test_a_low_battery_gives_an_alarm_a_shutdown_in_time_and_a_disconnect():
    bench = ten_jars()
    _, lowest_v = until_disconnected(bench)
    at_s = times(bench)
    assert bench.actions == ["shutdown", "disconnect"]
    assert at_s["battery_low"] < at_s["shutdown"]
    assert 120 <= at_s["disconnect"] - at_s["shutdown"] < 300
    assert {order.jar for order in bench.orders} == {TEN_JAR_WEAK}
    assert lowest_v > 10.0


@pytest.mark.slow
@pytest.mark.parametrize("dt_s", [10, 30, 60])
def test_slow_frames_do_not_cost_servers_their_warning_time(dt_s):
    bench = Bench(make_spec(), load_w=300)
    bench.run(3 * dt_s, dt_s)
    bench.plant.mains = False
    bench.run_until(lambda: bench.actions, 10 * HOUR_S, dt_s)
    assert until_disconnected(bench)[0] >= 120


def test_with_no_warning_time_servers_are_signalled_only_at_the_cutoff():
    bench = ten_jars(shutdown_lead_s=0)
    until_disconnected(bench)
    assert bench.actions == ["shutdown", "disconnect"]
    assert times(bench)["shutdown"] == times(bench)["disconnect"]


def discharge_to_cutoff(rate_c, **profile):
    bench = Bench(make_spec(1, profile, shutdown_lead_s=0))
    bench.plant.load_a, bench.plant.mains = 24 * rate_c, False
    return until_disconnected(bench, dt_s=2 / rate_c)[0]


@pytest.mark.slow
def test_at_a_light_load_the_curve_stops_shallower_than_a_fixed_low_limit():
    assert discharge_to_cutoff(0.02) < 0.99 * discharge_to_cutoff(0.02, cutoff=[(1, 1.70)])


@pytest.mark.slow
def test_at_a_heavy_load_the_curve_runs_longer_than_a_fixed_high_limit():
    assert discharge_to_cutoff(2) > 1.1 * discharge_to_cutoff(2, cutoff=[(1, 1.85)])


@pytest.mark.failure(1)
def test_a_four_second_drop_in_an_outage_changes_nothing():
    bench = ten_jars()
    bench.run(60)
    bench.linked = False
    bench.run(4)
    assert bench.state.status == "online"
    bench.linked = True
    bench.run(60)
    assert (bench.orders, bench.alarms - {"weak_jar"}) == ([], {"on_battery"})


@pytest.mark.failure(1)
def test_an_hour_without_a_network_on_mains_only_alarms():
    bench = ten_jars()
    bench.plant.mains, bench.linked = True, False
    bench.run(10)
    assert bench.alarms == set()
    bench.run(1)
    assert (bench.state.status, bench.alarms, bench.state.voltage_v) == ("stale", {"stale"}, None)
    bench.run(HOUR_S, 5)
    assert (bench.state.status, bench.alarms) == ("offline", {"offline"})
    bench.linked = True
    bench.run(2)
    assert (bench.state.status, bench.alarms, bench.plant.hosts) == ("online", set(), "running")


@pytest.mark.failure(2)
def test_the_edge_alone_warns_trips_and_reports_later():
    bench = ten_jars()
    bench.linked = False
    bench.run_until(lambda: bench.plant.terminals.shutdown, HOUR_S)
    warned_for_s, lowest_v = until_disconnected(bench)
    assert warned_for_s > 20
    assert lowest_v > 10.0
    bench.linked = True
    bench.run(2)
    assert [a.jar for a in bench.state.alarms if a.code == "edge_tripped"] == [TEN_JAR_WEAK]
    assert (bench.state.supply, bench.orders) == ("disconnected", [])


@pytest.mark.slow
@pytest.mark.failure(5)
@pytest.mark.parametrize("linked", [True, False])
@pytest.mark.parametrize("step", ["alarm", "signalled", "halted", "disconnected"])
def test_mains_returning_at_any_step_ends_with_servers_running_and_protection_armed(step, linked):
    bench = ten_jars()
    plant = bench.plant
    reached = {
        "alarm": lambda: "battery_low" in bench.alarms,
        "signalled": lambda: plant.hosts == "stopping",
        "halted": lambda: plant.hosts == "halted",
        "disconnected": lambda: plant.hosts == "off",
    }
    bench.run_until(reached[step], HOUR_S)
    plant.mains, bench.linked = True, linked
    bench.run(100)
    assert plant.hosts == {"alarm": "running", "disconnected": "off"}.get(step, "halted")
    bench.run(5 * HOUR_S, 10)
    assert plant.hosts == "running"

    plant.mains, bench.linked = False, True
    bench.run_until(lambda: plant.hosts == "halted", HOUR_S)
    assert until_disconnected(bench)[1] > 10.0


@pytest.mark.failure(5)
def test_a_shutdown_that_never_reached_the_edge_is_cancelled():
    bench = ten_jars()
    take_order = bench.gate.take_order
    bench.gate.take_order = lambda *_: None
    bench.run_until(lambda: bench.orders, HOUR_S)
    bench.plant.mains, bench.gate.take_order = True, take_order
    bench.run(30)
    assert (bench.actions, bench.plant.hosts) == (["shutdown", "cancel"], "running")


def test_an_order_is_repeated_with_its_id_until_it_is_confirmed():
    bench = ten_jars()
    take_order = bench.gate.take_order
    bench.gate.take_order = lambda *_: None
    bench.run_until(lambda: len(bench.orders) == 20, HOUR_S)
    assert ("order_unconfirmed" in bench.alarms, bench.state.supply) == (True, "shutting_down")
    bench.gate.take_order = take_order
    bench.run(10)
    assert (len(bench.orders), bench.actions) == (21, ["shutdown"])


@pytest.mark.slow
def test_the_load_returns_only_with_enough_charge_for_another_shutdown():
    bench = ten_jars()
    until_disconnected(bench)
    bench.plant.mains = True
    waited_s = bench.run_until(lambda: bench.plant.hosts == "running", 5 * HOUR_S, 5)
    assert waited_s * 2.4 >= 48 * 120


@pytest.mark.failure(6)
def test_starting_on_mains_nearly_empty_shuts_nothing_down():
    bench = Bench(make_spec(charge_mode="four_state", load_w=2000), soc=0.1)
    bench.run(600)
    assert (bench.orders, bench.alarms, bench.state.stage) == ([], set(), "bulk")


@pytest.mark.slow
@pytest.mark.failure(6)
@pytest.mark.parametrize("mains_input", [True, False])
def test_rebound_restores_nothing(mains_input):
    bench = ten_jars()
    if not mains_input:
        bench.tamper = lambda scan: scan._replace(mains=None)
    until_disconnected(bench)
    bench.run(8 * HOUR_S, 20)
    assert min(bench.plant.terminals.strings["a"].jar_v) > 11.2
    assert (bench.actions, bench.state.power) == (["shutdown", "disconnect"], "battery")


@pytest.mark.slow
@pytest.mark.failure(8)
@pytest.mark.parametrize("restart", [Bench.restart_edge, Bench.restart_controller])
def test_restarts_in_an_outage_move_no_relay_and_delay_no_trip(restart):
    undisturbed_s, _ = until_disconnected(ten_jars())
    bench = ten_jars()
    supplies = []
    for second in range(900):
        if second % 50 == 49:
            restart(bench)
        bench.step()
        supplies.append(bench.gate.latch.supply)
    assert supplies == sorted(supplies, key=["on", "shutting_down", "disconnected"].index)
    assert supplies.index("disconnected") == pytest.approx(undisturbed_s, abs=5)
    assert bench.actions == ["shutdown", "disconnect"]


def start_test(**settings):
    bench = Bench(make_spec(charge_mode="four_state", **settings), load_w=1500)
    bench.run_until(lambda: bench.command("battery_test", duration_s=3000).ok, HOUR_S, 20)
    return bench


@pytest.mark.slow
@pytest.mark.failure(4)
@pytest.mark.parametrize("capacity_factor", [1.0, 0.3, 0.05])
def test_a_test_alone_never_shuts_servers_down(capacity_factor):
    bench = start_test(tests={"max_depth_pct": 80})
    bench.plant.jar("a", 2).capacity_factor = capacity_factor
    bench.run(3100)
    assert bench.codes("test") == ["started", "failed"]
    assert (bench.orders, bench.codes("power"), bench.plant.hosts) == ([], [], "running")


@pytest.mark.failure(4)
def test_a_jar_that_fails_its_test_at_once_waits_for_a_slow_charger():
    bench, on_the_way = start_test(), []

    def follow_late(demand):
        on_the_way.append(demand)
        bench.plant.charger.set(*on_the_way[max(len(on_the_way) - 6, 0)][1:])

    bench.on_demand = follow_late
    bench.plant.jar("a", 3).resistance_factor = 12
    bench.run(40)
    assert (bench.codes("test"), bench.orders) == (["started", "failed"], [])


@pytest.mark.slow
@pytest.mark.failure(4)
@pytest.mark.parametrize("before", [None, "abort_test", "maintenance"])
def test_the_cutoff_works_in_a_test_after_one_and_in_maintenance(before):
    bench = start_test()
    bench.run(60)
    if before:
        assert bench.command(before).ok
        bench.run(3)
    bench.plant.mains = False
    assert until_disconnected(bench)[1] > 10.0
    assert bench.actions == ["shutdown", "disconnect"]


@pytest.mark.failure(4)
@pytest.mark.parametrize("silent_s", [0, 15])
def test_an_interrupted_test_is_no_outage(silent_s):
    bench = start_test()
    bench.run(60)
    bench.linked = False
    bench.run(silent_s)
    bench.linked = True
    if not silent_s:
        bench.restart_controller()
    bench.run(60)
    assert (bench.codes("power"), bench.state.testing) == ([], False)


def test_a_commanded_shutdown_ends_a_test():
    bench = start_test()
    bench.command("shutdown")
    bench.run(3)
    assert bench.codes("test") == ["started", "aborted"]


@pytest.mark.slow
@pytest.mark.parametrize(("mode", "count"), [("automatic", 2), ("manual", 0)])
def test_scheduled_tests_run_unless_the_mode_is_manual(mode, count):
    bench = Bench(make_spec(charge_mode="four_state", tests={"every_days": 1}))
    bench.command("set_mode", mode=mode)
    while bench.now_s < 2.5 * 24 * HOUR_S:
        bench.step(5 if bench.state.testing else 300)
    assert bench.codes("test") == ["started", "passed"] * count


def test_a_commanded_shutdown_holds_on_mains_until_it_is_restored():
    bench = Bench(make_spec())
    bench.step()
    bench.command("shutdown", delay_s=30)
    assert bench.run_until(lambda: bench.plant.terminals.shutdown, 60) == 30
    assert bench.command("cancel_shutdown").code == "unsafe"
    assert bench.run_until(lambda: bench.plant.hosts == "off", 200) == pytest.approx(120, abs=2)
    bench.restart_controller()
    bench.restart_edge()
    bench.run(6 * HOUR_S, 20)
    assert bench.plant.hosts == "off"
    bench.command("restore")
    bench.run(15)
    assert (bench.plant.hosts, bench.actions) == ("running", ["shutdown", "disconnect", "restore"])


@pytest.mark.parametrize(("away_s", "actions"), [(28, ["shutdown"]), (42, [])])
def test_a_shutdown_that_fell_due_while_the_controller_was_away_is_dropped(away_s, actions):
    bench = Bench(make_spec())
    bench.step()
    bench.command("shutdown", delay_s=25)
    bench.linked = False
    bench.run(away_s)
    bench.restart_controller()
    bench.linked = True
    bench.run(20)
    assert bench.actions == actions
    assert any("was dropped" in event.message for event in bench.events) == (not actions)


class Publisher:
    """Another maker's device: it sends the fewest fields and confirms nothing."""

    def __init__(self):
        self.cabinet, self.now_s, self.orders = Cabinet(make_spec(2), 0.0), 0, {}

    def send(self, seconds, jar_v, current_a, dt_s=1):
        for _ in range(seconds // dt_s):
            self.now_s += dt_s
            frame = make_frame(self.now_s, jar_v, current_a)
            out = self.cabinet.on_frame(frame, Now(self.now_s, EPOCH))
            self.orders |= {m.id: m.action for leaf, m in out.publications if leaf is Leaf.SHUTDOWN}
        return list(self.orders.values())


def test_a_sudden_cutoff_never_shows_a_full_battery():
    device = Publisher()
    device.send(5, [13.6] * 2, 0.02)
    device.send(1, [12.2] * 2, -48.0)
    assert device.cabinet.state.runtime_s > 300
    device.send(4, [10.0] * 2, -48.0)
    assert (device.cabinet.state.soc_pct, device.cabinet.state.runtime_s) == (0, 0)
    device.send(60, [12.0] * 2, 0.0)
    assert (device.cabinet.state.soc_pct or 0) < 50


def test_a_publisher_that_confirms_nothing_gets_each_order_once_an_outage():
    device, outage = Publisher(), ["shutdown", "disconnect"]
    for earlier in ([], [*outage, "restore"]):
        assert device.send(10, [12.0, 12.0], -48.0) == earlier
        assert device.send(10, [11.5, 10.0], -48.0) == earlier + outage
        assert device.send(600, [12.4, 12.0], 0.0) == earlier + outage
        assert device.send(2 * HOUR_S, [13.0, 13.0], 2.4, 10) == [*earlier, *outage, "restore"]


@pytest.mark.failure(5)
def test_a_publisher_that_may_have_signalled_its_servers_gets_cancel_and_then_restore():
    device, jar_v = Publisher(), 12.0
    while not device.send(1, [jar_v] * 2, -48.0):
        jar_v -= 0.002
    assert device.send(5, [12.5] * 2, 2.4) == ["shutdown", "cancel"]
    relapse = deepcopy(device)
    assert relapse.send(5, [10.0] * 2, -48.0) == ["shutdown", "cancel", "shutdown", "disconnect"]
    assert device.send(2 * HOUR_S, [13.0] * 2, 2.4, 10) == ["shutdown", "cancel", "restore"]
