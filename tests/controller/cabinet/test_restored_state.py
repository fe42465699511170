"""What was saved must not act on a world that has moved on."""

from dataclasses import replace

import pytest

from jarwatch_controller.cabinet import Cabinet
from jarwatch_controller.commands.handler import CommandHandler
from tests.support.bench import Bench
from tests.support.frames import make_spec

DAY_S = 86_400


def resume(bench, memory, *, edge_too=True):
    """Start the controller from `memory`, and perhaps the edge from nothing."""
    if edge_too:
        bench.gate = None
        bench.restart_edge()
    bench.cabinet = Cabinet(bench.spec, bench.now_s, memory)
    bench.handler, bench.linked = CommandHandler(bench.cabinet), True
    bench.orders.clear()


@pytest.mark.slow
@pytest.mark.failure(19)
@pytest.mark.parametrize("edge_too", [True, False])
def test_a_controller_that_its_own_order_cut_off_does_not_repeat_it(edge_too):
    spec = make_spec(4, {"bulk_current_c": 0.3}, charge_mode="four_state")
    bench = Bench(spec, load_w=700, soc=0.4)
    bench.plant.mains = False
    bench.run_until(lambda: "disconnect" in bench.actions, 9000)
    memory, bench.plant.mains, bench.linked = bench.cabinet.memory(), True, False
    bench.run_until(lambda: not bench.plant.terminals.disconnect, DAY_S, 5)
    resume(bench, memory, edge_too=edge_too)
    bench.run(200)
    assert (bench.actions, bench.plant.hosts) == ([], "running")


@pytest.mark.failure(19)
@pytest.mark.parametrize(
    ("command", "arguments"), [("shutdown", {"delay_s": 60}), ("equalize", {})]
)
def test_a_command_does_not_resume_after_an_unknown_time(command, arguments):
    bench = Bench(make_spec(charge_mode="four_state"))
    bench.run(5)
    assert bench.command(command, **arguments).ok
    resume(bench, bench.cabinet.memory())
    bench.run(300)
    assert (bench.actions, bench.state.stage) == ([], "float")


def test_a_lowered_ceiling_does_not_outlive_a_change_of_battery():
    small = Bench(make_spec(4, charge_mode="four_state"))
    small.run(20)
    control = small.cabinet.logic.control
    control.charge = replace(control.charge, ceiling_v=55.0)
    large = Bench(make_spec(10, charge_mode="four_state"), load_w=4000)
    resume(large, small.cabinet.memory())
    large.run(5)
    assert large.plant.charger.voltage_v == pytest.approx(2.27 * 60, abs=0.2)


def test_a_controller_that_counts_too_few_jars_cannot_drain_the_battery():
    bench = Bench(make_spec(10, charge_mode="four_state"), load_w=4000)
    bench.cabinet = Cabinet(make_spec(8, charge_mode="four_state"), 0.0)
    bench.run(1800, 4)
    assert (bench.actions, bench.plant.hosts) == ([], "running")


def test_an_edge_on_other_settings_gets_no_setpoint():
    bench = Bench(make_spec(charge_mode="four_state"), soc=0.5)
    observe = bench.gate.observe
    bench.gate.observe = lambda *a: observe(*a).model_copy(update={"settings_id": "other"})
    bench.run(30)
    assert (bench.setpoints, bench.alarms) == ([], {"settings_differ"})


def test_the_edge_protects_alone_if_the_controller_fails_on_every_frame():
    bench = Bench(make_spec(), load_w=1500, soc=0.3)
    bench.plant.mains = False
    bench.run_until(lambda: bench.plant.hosts == "off", 9000)
    bench.plant.mains, on_frame = True, bench.cabinet.on_frame
    bench.cabinet.logic.observe = lambda *_: 1 / 0

    def survive(frame, now):
        with pytest.raises(ZeroDivisionError):
            on_frame(frame, now)
        return bench.cabinet.tick(now)

    bench.cabinet.on_frame = survive
    assert bench.run_until(lambda: bench.plant.hosts == "running", DAY_S, 4) < 4 * 3600


def test_a_restart_while_charging_is_inhibited_is_no_outage():
    bench = Bench(make_spec(2, charge_mode="four_state"), load_w=20.0)
    bench.run(120, dt_s=4)
    bench.command("inhibit_charge")
    bench.run_until(lambda: bench.cabinet.logic.reading.discharging, 600)
    bench.restart_controller()
    bench.run(5)
    assert (bench.codes("power"), bench.codes("alarm_raised")) == ([], [])
