"""The edge has the last word over a controller that has other settings, or that is wrong."""

import pytest

from jarwatch_schemas.messages import Answers, Severity, ShutdownOrder, Stage, Supply
from tests.support.drawn import STRING, DrawnBench, draws, misread, move_jar

pytestmark = pytest.mark.slow


def give_the_controller(bench, *, edge_says=True, **profile):
    """Restart it with another profile. The edge says in each frame which settings it has."""
    settings_id = bench.spec.fingerprint() if edge_says else None
    bench.publish = lambda frame: frame.model_copy(update={"settings_id": settings_id})
    bench.spec, own = (
        bench.spec.model_copy(update={"profile": bench.spec.profile.model_copy(update=profile)}),
        bench.spec,
    )
    bench.restart_controller()
    bench.spec = own


@pytest.mark.failure(37)
@pytest.mark.parametrize("faulty", [None, "jar", "string"])
@draws(2)
def test_the_edge_refuses_to_disconnect_a_full_battery(draw, faulty):
    bench = DrawnBench(draw, rate_c=draw.uniform(0.2, 2.0))
    bench.plant.mains = False
    bench.run(draw.uniform(5, 30))
    if faulty:
        channel = draw.randint(1, bench.jars) if faulty == "jar" else STRING
        low_v = draw.uniform(2, 4)
        bench.tamper = misread({channel: lambda v: v - low_v})
    bench.run(draw.uniform(5, 60))
    answers = Answers(boot_id=bench.frame.boot_id, seq=bench.frame.seq)
    order = ShutdownOrder(id="wrong", answers=answers, action="disconnect", reason="a mistake")
    assert "cutoff" in bench.gate.take_order(order, bench.now_s)
    bench.run(2)
    assert bench.alarm("order_refused").severity is Severity.CRITICAL
    assert bench.load_was_kept


@pytest.mark.failure(37)
@draws(2)
def test_the_edge_refuses_a_controller_that_does_not_know_its_cutoff_is_wrong(draw):
    bench = DrawnBench(draw, jars=(1, 20), rate_c=draw.uniform(2.0, 2.5))
    give_the_controller(bench, edge_says=False, cutoff=((1.0, draw.uniform(1.93, 1.95)),))
    bench.plant.mains = False
    bench.run_until(lambda: "disconnect" in bench.actions, 600)
    bench.run(30)
    assert not bench.plant.terminals.disconnect
    assert bench.alarm("order_refused")
    assert not bench.alarm("load_disconnected")


@pytest.mark.slow
@pytest.mark.failure(37)
@draws(2)
def test_while_settings_differ_the_edge_alone_signals_disconnects_and_restores(draw):
    bench = DrawnBench(draw, jars=(2, 10), rate_c=draw.uniform(1.8, 2.2), charge_mode="four_state")
    give_the_controller(bench, cutoff=((1.0, draw.uniform(1.88, 1.95)),))
    bench.run(15)
    bench.setpoints.clear()
    plant = bench.plant
    bench.weaken(draw)
    plant.mains = False
    bench.run_until(lambda: plant.terminals.shutdown, 900)
    assert bench.gate.latch.cause.by == "edge"
    assert bench.run_until(lambda: plant.terminals.disconnect, 300) > 10
    assert bench.past_cutoff
    bench.run(20)
    plant.mains = True
    bench.run_until(lambda: plant.hosts == "running", 5 * 3600, 60)
    assert bench.alarm("settings_differ")
    assert (bench.orders, bench.setpoints) == ([], [])


@draws(1)
def test_while_settings_differ_a_command_still_reaches_the_edge(draw):
    bench = DrawnBench(draw, jars=(1, 10))
    give_the_controller(bench, float_v_per_cell=2.3)
    bench.run(15)
    assert bench.command("shutdown").ok
    bench.run_until(lambda: bench.gate.latch.supply is Supply.DISCONNECTED, 300)
    assert bench.gate.latch.cause.by == "command"


def raise_every_setpoint(bench, stage):
    take = bench.gate.take_setpoint
    raised = {"stage": stage, "voltage_v": 2.5 * bench.spec.series_cells, "current_a": 100}
    bench.gate.take_setpoint = lambda asked, now_s: take(asked.model_copy(update=raised), now_s)


def is_raised(bench):
    return bench.plant.charger.voltage_v > 2.33 * bench.spec.series_cells


@pytest.mark.slow
@pytest.mark.failure(38)
@pytest.mark.parametrize(
    ("stage", "limit_h"), [(Stage.BULK, 15), (Stage.OVERCHARGE, 8), (Stage.EQUALIZE, 8)]
)
@draws(1)
def test_the_edge_ends_a_raised_charge_that_is_renewed_for_a_day(draw, stage, limit_h):
    bench = DrawnBench(draw, jars=(1, 10), charge_mode="four_state", lease_s=300)
    raise_every_setpoint(bench, stage)
    every_s = draw.uniform(150, 250)
    bench.run_until(lambda: is_raised(bench), 600, every_s)
    raised_s = bench.run_until(lambda: not is_raised(bench), 86_400, every_s)
    assert limit_h <= raised_s / 3600 <= 1.15 * limit_h
    for _ in range(round((86_400 - raised_s) / every_s)):
        bench.step(every_s)
        assert not is_raised(bench)
    assert "time limit" in bench.alarm("charge_limited").message


@pytest.mark.slow
@pytest.mark.failure(38)
@pytest.mark.parametrize("soc", [0.7, 1.0], ids=["full current", "hardly any current"])
@draws(3)
def test_the_edge_ends_a_raised_charge_that_takes_a_jar_past_its_maximum(draw, soc):
    bench = DrawnBench(draw, jars=(4, 40), charge_mode="four_state")
    for each in bench.plant.jars["a"]:
        each.soc = soc
    raise_every_setpoint(bench, Stage.OVERCHARGE)
    bench.run_until(lambda: is_raised(bench), 30)
    bench.run(1800, 10)
    assert is_raised(bench)
    jar, high_v = draw.randint(1, bench.jars), draw.uniform(2.65, 2.95) * bench.cells
    bench.tamper = move_jar(jar, lambda: high_v)
    bench.run_until(lambda: not is_raised(bench), 40)
    bench.tamper = lambda scan: scan
    bench.run(7200, 20)
    assert not is_raised(bench)
    assert f"Jar {jar} of string a" in bench.alarm("charge_limited").message
