import pytest

from jarwatch_edge.gate import Latch
from jarwatch_edge.ports import Relays
from jarwatch_schemas.messages import Stage, Supply, SwitchOrder
from tests.support.gate import FLOATING, LOADED, TRIPPED, Edge


@pytest.mark.failure(19)
@pytest.mark.parametrize(
    ("answers", "refused"),
    [({"age_s": 5}, False), ({"age_s": 6}, True), ({"age_s": -1}, True), ({"boot_id": "b0"}, True)],
)
def test_an_order_must_answer_a_recent_frame_of_this_boot(edge, answers, refused):
    edge.see(LOADED, jar_v=[10.1] * 4)
    edge.order("disconnect", edge.answers(**answers))
    edge.set(answers=edge.answers(**answers))
    assert (edge.relays.disconnect, edge.demand.stage is Stage.BULK) == (not refused, not refused)


@pytest.mark.failure(19)
def test_an_overtaken_order_does_not_act(edge):
    edge.order("cancel")
    assert edge.order("shutdown", edge.answers(age_s=1))
    assert edge.relays == Relays()


@pytest.mark.failure(19)
def test_a_repeated_order_does_not_act_twice(edge):
    edge.order("shutdown", id="once")
    edge.order("restore")
    edge.see(FLOATING, 11)
    edge.order("shutdown", id="once")
    assert edge.relays == Relays()


@pytest.mark.parametrize(("later_orders", "acts"), [(31, False), (32, True)])
def test_it_remembers_the_last_32_orders(edge, later_orders, acts):
    edge.order("cancel", id="first")
    for n in range(later_orders):
        edge.order("cancel", id=f"later{n}")
    edge.order("shutdown", id="first")
    assert edge.relays.shutdown is acts


def test_on_mains_only_a_command_disconnects(edge):
    assert edge.order("disconnect")
    assert edge.relays == Relays()
    edge.order("disconnect", commanded=True)
    assert edge.relays == Relays(shutdown=True, disconnect=True)


@pytest.mark.failure(5)
def test_signalled_servers_are_power_cycled_and_never_just_cancelled(edge):
    edge.order("shutdown")
    assert edge.order("cancel")
    edge.order("restore")
    assert edge.see(FLOATING, 9).supply is Supply.DISCONNECTED
    assert edge.see(FLOATING).supply is Supply.ON


@pytest.mark.failure(2)
def test_alone_it_signals_the_servers_and_then_disconnects(edge):
    weak = [11.0, 10.0, 11.0, 11.0]
    steps = [edge.see(LOADED, jar_v=weak).supply for _ in range(5)]
    assert steps == [Supply.ON] * 3 + [Supply.SHUTTING_DOWN, Supply.DISCONNECTED]
    assert (edge.gate.latch.cause.by, edge.gate.latch.cause.jar) == ("edge", 2)


@pytest.mark.failure(6, 8)
def test_a_disconnect_outlives_a_restart_and_the_rebound():
    edge = Edge(TRIPPED)
    for mains in (False, None):
        edge.see(LOADED, 600, jar_v=[12.4] * 4, current_a=0.0, mains=mains)
        assert edge.order("restore")
        assert edge.relays.disconnect


def one_jar_at(jar_v):
    return LOADED | {"jar_v": [11.5, jar_v, 11.5, 11.5]}


@pytest.mark.failure(37)
@pytest.mark.parametrize(("jar_v", "obeyed"), [(10.37, True), (10.39, False)])
def test_a_disconnect_is_obeyed_only_within_30_mv_a_cell_of_the_cutoff(edge, jar_v, obeyed):
    edge.see(one_jar_at(jar_v), 2)
    refusal = edge.order("disconnect")
    edge.see(one_jar_at(jar_v))
    assert edge.relays == Relays(obeyed, obeyed)
    assert (refusal is None, "order_refused" not in edge.faults) == (obeyed, obeyed)


@pytest.mark.parametrize(("values", "obeyed"), [(LOADED, True), (FLOATING, False)])
def test_an_edge_with_no_voltages_obeys_a_disconnect_only_in_an_outage(edge, values, obeyed):
    edge.see(values, 10, jar_v=[None] * 4, voltage_v=None)
    edge.order("disconnect")
    assert edge.relays.disconnect is obeyed


def test_a_refusal_is_shown_for_a_minute(edge):
    edge.see(LOADED)
    edge.order("disconnect")
    edge.see(LOADED, 59)
    assert "jar 1 of string a is at 11.50 V" in edge.faults["order_refused"]
    edge.see(LOADED)
    assert not edge.faults


@pytest.mark.parametrize(("mains_for_s", "alarmed"), [(5, False), (6, True)])
def test_a_disconnect_that_mains_has_just_overtaken_is_refused_with_no_alarm(
    edge, mains_for_s, alarmed
):
    edge.see(one_jar_at(10.3), 2)
    edge.see(FLOATING, mains_for_s)
    assert edge.order("disconnect") == "the battery has no load"
    edge.see(FLOATING)
    assert edge.relays == Relays()
    assert ("order_refused" in edge.faults) is alarmed


def test_a_live_controller_gets_one_frame_to_order_the_disconnect(edge):
    steps = [edge.see_with_controller(one_jar_at(10.0)).supply for _ in range(5)]
    assert steps == [Supply.ON] * 4 + [Supply.DISCONNECTED]


@pytest.mark.parametrize("silent", [True, False])
def test_it_warns_from_the_trend_only_while_the_controller_is_silent(edge, silent):
    see = edge.see if silent else edge.see_with_controller
    supplies = [see(one_jar_at(11.0 - 0.004 * second)).supply for second in range(150)]
    assert set(supplies[:80]) == {Supply.ON}
    assert supplies[-1] is (Supply.SHUTTING_DOWN if silent else Supply.ON)


@pytest.mark.parametrize("silent", [True, False])
def test_it_restores_the_load_only_while_the_controller_is_silent(silent):
    edge = Edge(TRIPPED)
    see = edge.see if silent else edge.see_with_controller
    edge.see(FLOATING)
    assert see(FLOATING, 129).supply is Supply.DISCONNECTED
    assert see(FLOATING).supply is (Supply.ON if silent else Supply.DISCONNECTED)


@pytest.mark.parametrize("jar_v", [13.6, None])
def test_alone_it_finishes_a_commanded_shutdown_and_keeps_the_load_off(edge, jar_v):
    values = FLOATING | {"jar_v": [jar_v] * 4, "voltage_v": jar_v and 4 * jar_v}
    edge.order("shutdown", commanded=True)
    assert edge.see(values, 120).supply is Supply.SHUTTING_DOWN
    assert edge.see(values).supply is Supply.DISCONNECTED
    outputs = edge.see(values, 86_400, 3600)
    assert (outputs.supply, outputs.cause.by) == (Supply.DISCONNECTED, "command")


@pytest.mark.parametrize(
    ("mains", "commanded", "obeyed"),
    [(None, True, True), (None, False, False), (False, True, False)],
)
def test_with_no_mains_input_a_command_may_restore_a_battery_at_rest(mains, commanded, obeyed):
    edge = Edge(TRIPPED)
    resting = {"jar_v": [12.4] * 4, "current_a": 0.0, "mains": mains}
    edge.see(resting)
    edge.order("restore", commanded=commanded)
    assert (edge.see(resting, 10).supply is Supply.ON) is obeyed


def test_a_switch_order_moves_nothing(edge):
    order = SwitchOrder(answers=edge.answers(), closed=["1.load0"])
    assert "not a switched bank" in edge.gate.take_switch(order, edge.now_s)
    assert edge.relays == Relays()


@pytest.mark.parametrize(
    ("values", "order", "obeyed"),
    [
        (FLOATING, {"string": "a", "jar": 2}, False),
        (FLOATING, {}, True),
        (FLOATING, {"string": "a", "jar": 2, "commanded": True}, True),
        (FLOATING | {"current_a": 2.0}, {"string": "a", "jar": 2}, True),
        (FLOATING | {"current_a": -48.0, "mains": False}, {"string": "a", "jar": 2}, True),
        (LOADED, {"string": "a", "jar": 2}, True),
    ],
    ids=["full", "no jar named", "commanded", "charging", "an outage begins", "in an outage"],
)
def test_a_shutdown_that_names_a_jar_of_a_full_battery_on_mains_is_refused(
    edge, values, order, obeyed
):
    edge.see(values)
    refusal = edge.order("shutdown", **order)
    edge.see(values)
    assert edge.relays == Relays(shutdown=obeyed)
    assert refusal == (None if obeyed else "the battery is full, and on mains")
    assert ("refused a shutdown" in edge.faults.get("order_refused", "")) is not obeyed


def test_a_restore_does_not_cycle_a_load_that_is_running(edge):
    assert edge.order("restore", id="needless") is None
    assert edge.relays == Relays()
    assert edge.see(FLOATING).order_id == "needless"


def test_a_shutdown_does_not_close_an_open_contactor(edge):
    edge.see(one_jar_at(10.3), 2)
    edge.order("disconnect")
    edge.order("shutdown")
    assert edge.relays == Relays(shutdown=True, disconnect=True)


@pytest.mark.parametrize(
    ("first", "second", "kept"),
    [
        (("shutdown", False), ("shutdown", False), "first"),
        (("shutdown", False), ("disconnect", False), "second"),
        (("disconnect", False), ("shutdown", True), "second"),
        (("shutdown", True), ("disconnect", False), "first"),
    ],
)
def test_the_cause_is_that_of_the_furthest_step_unless_a_command_holds_the_load_off(
    edge, first, second, kept
):
    edge.see(one_jar_at(10.3), 2)
    for name, (action, commanded) in {"first": first, "second": second}.items():
        edge.order(action, id=name, reason=name, commanded=commanded)
    assert edge.gate.latch.cause.reason == kept


def test_a_latch_with_no_cause_takes_the_next_one():
    edge = Edge(Latch(Supply.SHUTTING_DOWN))
    edge.see(LOADED)
    edge.order("shutdown")
    assert edge.gate.latch.cause.by == "controller"


@pytest.mark.parametrize(("lowered", "on_for_s"), [(False, 4), (True, 12)])
def test_on_mains_the_cutoff_waits_10_s_for_a_charger_that_the_gate_lowered(
    edge, lowered, on_for_s
):
    if lowered:
        edge.set(Stage.OFF, 42.0, 0.0)
    supplies = [edge.see_with_controller(one_jar_at(10.0), mains=True).supply for _ in range(15)]
    assert supplies.count(Supply.ON) == on_for_s


@pytest.mark.parametrize(("stage", "signalled"), [(Stage.FLOAT, True), (Stage.OFF, False)])
def test_the_trend_of_a_test_discharge_signals_no_server(edge, stage, signalled):
    """The controller falls silent after 100 s, and its last lease has 30 s to run."""
    for second in range(130):
        if second <= 100:
            edge.set(stage, 42.0, 0.0)
        edge.see(one_jar_at(11.0 - 0.004 * second), mains=True)
    assert edge.relays == Relays(shutdown=signalled)


@pytest.mark.parametrize("silent", [True, False])
def test_with_slow_scans_it_waits_one_more_frame_only_for_a_live_controller(edge, silent):
    for _ in range(2):
        if not silent:
            edge.gate.take_heartbeat(edge.answers(), edge.now_s)
        edge.see(one_jar_at(10.1), 4, 4)
    assert edge.relays.disconnect is silent


def test_mains_that_returns_in_the_controller_s_frame_keeps_the_load_on(edge):
    edge.see_with_controller(one_jar_at(10.0), 4)
    assert edge.see_with_controller(FLOATING).supply is Supply.ON


def test_alone_it_counts_the_servers_time_from_the_frame_in_which_it_signals_them(edge):
    assert edge.see(one_jar_at(10.0), 4).supply is Supply.SHUTTING_DOWN
    assert edge.see(FLOATING, 119).supply is Supply.SHUTTING_DOWN
    assert edge.see(FLOATING).supply is Supply.DISCONNECTED


def sinking(second):
    """The current sensor reads a charge, and there is no mains input. Only the jar shows a load."""
    return {"jar_v": [12.4, 10.0 - 0.05 * second, 12.4, 12.4], "current_a": 2.4}


@pytest.mark.parametrize(("seconds", "obeyed"), [(1, False), (3, True)])
def test_a_disconnect_is_obeyed_for_a_jar_that_sinks_under_its_cutoff(seconds, obeyed):
    edge = Edge()
    for second in range(seconds):
        edge.see(sinking(second))
    edge.order("disconnect")
    assert edge.relays.disconnect is obeyed


def test_alone_it_begins_no_restore_in_the_frame_in_which_a_jar_reaches_its_cutoff():
    edge = Edge(Latch(Supply.SHUTTING_DOWN, TRIPPED.cause), restore_timeout_s=120)
    edge.see(sinking(0), 117)
    supplies = [edge.see(sinking(second)).supply for second in range(1, 6)]
    assert supplies == [Supply.SHUTTING_DOWN] * 4 + [Supply.DISCONNECTED]
