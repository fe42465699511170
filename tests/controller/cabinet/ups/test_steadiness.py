"""A steady cabinet does part of the work for most frames, and must come to the same results."""

from itertools import count, pairwise

import pytest

from jarwatch_controller.cabinet import Cabinet
from jarwatch_controller.cabinet.ups.steadiness import SETTLE_S, STEADY_EVERY_S
from jarwatch_schemas.messages import Action
from jarwatch_schemas.topics import Leaf
from tests.support.bench import Bench, falsify
from tests.support.frames import make_spec

LOAD_W = 1000.0
"""This lasts about 45 minutes."""


def steady_bench(*, mains, **settings):
    bench = Bench(make_spec(charge_mode="four_state", **settings), load_w=LOAD_W)
    bench.run(90, 10.0)
    bench.plant.mains = mains
    bench.run(100, 5.0)
    bench.run(2 * SETTLE_S)
    return bench


def counted(bench, frames, dt_s=1.0):
    """For each of the next frames, whether the gauge is up to date after it."""
    marks = []
    for _ in range(frames):
        bench.step(dt_s)
        gauge = bench.cabinet.logic.monitor.gauge
        marks.append(gauge.memory().time_s == bench.cabinet.logic.reading.time_s)
    return marks


@pytest.mark.parametrize("mains", [True, False])
@pytest.mark.parametrize(("dt_s", "share"), [(0.5, 0.1), (1.0, 0.2), (2.5, 1.0)])
def test_the_gauge_runs_by_battery_time_and_for_every_slow_frame(mains, dt_s, share):
    assert sum(counted(steady_bench(mains=mains), 20, dt_s)) == 20 * share


def one_jar(change):
    return falsify(jar_v=lambda string: [change(string.jar_v[0]), *string.jar_v[1:]])


CHANGES = {
    "mains returns": lambda bench: setattr(bench.plant, "mains", True),
    "the load steps": lambda bench: setattr(bench.plant, "load_w", 1.1 * LOAD_W),
    "a jar falls": lambda bench: setattr(bench, "tamper", one_jar(lambda v: v - 0.15)),
    "a channel dies": lambda bench: setattr(bench, "tamper", one_jar(lambda v: None)),
    "no current": lambda bench: setattr(bench, "tamper", falsify(current_a=lambda _: None)),
    "a command": lambda bench: bench.command("shutdown", delay_s=60),
    "the edge restarts": lambda bench: bench.restart_edge(),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_change_gets_all_the_work_at_once(change):
    bench = steady_bench(mains=False)
    while counted(bench, 2) != [True, False]:
        bench.step()
    CHANGES[change](bench)
    assert all(counted(bench, round(SETTLE_S)))


def test_a_runtime_near_the_warning_time_is_never_steady():
    assert all(counted(steady_bench(mains=False, shutdown_lead_s=600), 20))


def test_the_setpoint_is_renewed_on_time():
    bench = steady_bench(mains=True, lease_s=9)
    bench.setpoints.clear()
    bench.run(30)
    seqs = [setpoint.answers.seq for setpoint in bench.setpoints]
    assert {later - earlier for earlier, later in pairwise(seqs)} == {3}


def test_an_alarm_stops_the_charge_in_the_frame_that_raises_it():
    bench = steady_bench(mains=True)
    for heat_c in count(26):
        bench.tamper = falsify(jar_c=lambda string, heat_c=heat_c: [min(heat_c, 60.0)] * 4)
        bench.step()
        assert (bench.state.stage == "off") == ("jar_hot" in bench.alarms)
        if "jar_hot" in bench.alarms:
            break
        assert heat_c < 100


def test_a_whole_outage_gives_the_same_record_and_warning_as_with_all_the_work():
    """The load repeats every five seconds, so one frame in five would count it wrongly."""
    bench = Bench(make_spec(), load_w=LOAD_W)
    twin, results, waits = Cabinet(bench.spec, 0.0), [], 0

    def publish(frame):
        twin.logic.wait(0.0)  # This ends any steadiness.
        results.append(twin.on_frame(frame, bench.now))
        return frame

    bench.publish = publish
    bench.run(120, 10.0)
    bench.plant.mains = False
    while "disconnect" not in bench.actions:
        usual_w = LOAD_W * (1.6 if bench.seq > 600 else 1.0)
        bench.plant.load_w = usual_w * (1.04 if bench.seq % STEADY_EVERY_S else 1.0)
        bench.step()
        ours, theirs = (each.logic.monitor.latest.estimate for each in (bench.cabinet, twin))
        waits += ours.runtime_s != theirs.runtime_s
        # Each fits its own points, so they differ by as much as two fits do.
        assert ours.soc_pct == pytest.approx(theirs.soc_pct, abs=3)
    counters = [each.logic.monitor.gauge.memory().strings["a"] for each in (bench.cabinet, twin)]
    assert counters[0].counter.drawn_ah == pytest.approx(counters[1].counter.drawn_ah, rel=5e-4)
    bench.plant.mains = True
    bench.run(30)

    assert waits > 500
    (record,), (whole,) = bench.discharges, [r.discharge for r in results if r.discharge]
    assert record.duration_s == whole.duration_s
    assert record.delivered_ah == pytest.approx(whole.delivered_ah, rel=5e-4)
    assert record.energy_wh == pytest.approx(whole.energy_wh, rel=1e-3)
    assert [jar.lowest_v for jar in record.jars] == [jar.lowest_v for jar in whole.jars]
    orders = [m for r in results for leaf, m in r.publications if leaf is Leaf.SHUTDOWN]
    first = {order.action: order.answers.seq for order in reversed(bench.orders)}
    assert first[Action.DISCONNECT] - first[Action.SHUTDOWN] >= bench.spec.settings.shutdown_lead_s
    assert first[Action.SHUTDOWN] == pytest.approx(orders[0].answers.seq, abs=15)
    ours, theirs = (each.snapshot(bench.now).resistance_mohm["a"] for each in (bench.cabinet, twin))
    assert ours == pytest.approx(theirs, rel=1e-3)
