"""Cabinets with no working contactor, and devices of other makers."""

import pytest

from jarwatch_schemas.messages import Severity, Supply
from jarwatch_schemas.site.hardware import Hardware
from jarwatch_simulator.reference_wiring import reference_wiring
from tests.support.drawn import DrawnBench, NutClient, OtherMakersDevice, draws

pytestmark = pytest.mark.slow


def remove_the_contactor(bench):
    spec = bench.spec
    wiring = reference_wiring(spec.settings.strings, spec.profile, max_current_a=500)
    del wiring["disconnect"]
    settings = spec.settings.model_copy(update={"hardware": Hardware.model_validate(wiring)})
    bench.spec, bench.contactor_opens = spec.model_copy(update={"settings": settings}), False
    bench.restart_edge()
    bench.restart_controller()


def assert_load_is_never_called_off(bench, duration_s):
    for _ in range(round(duration_s)):
        bench.step()
        assert bench.state.supply is not Supply.DISCONNECTED
    assert "load_disconnected" not in bench.codes("alarm_raised")


@pytest.mark.failure(39)
@pytest.mark.parametrize("cause", ["the cutoff", "a command"])
@draws(2)
def test_with_no_contactor_the_load_is_never_said_to_be_off(draw, cause):
    bench = DrawnBench(draw, jars=(1, 10), rate_c=draw.uniform(1.8, 2.2))
    remove_the_contactor(bench)
    bench.plant.halted_load_fraction = draw.uniform(0.3, 1.0)
    bench.run(5)
    if cause == "a command":
        assert bench.command("shutdown").ok
    else:
        bench.plant.mains = False
        bench.run(draw.uniform(5, 60))
        bench.plant.jar("a", draw.randint(1, bench.jars)).shorted_cells = 1
    assert_load_is_never_called_off(bench, draw.uniform(150, 200))
    assert "disconnect" in bench.actions
    assert bench.state.supply is Supply.SHUTTING_DOWN
    assert "disconnect_failed" not in bench.codes("alarm_raised")


@pytest.mark.failure(39)
@pytest.mark.parametrize("edge", ["ours", "another maker's"])
@draws(2)
def test_current_after_a_disconnect_is_a_critical_alarm_until_it_stops(draw, edge):
    bench = DrawnBench(draw, jars=(1, 10), rate_c=draw.uniform(0.2, 2.0))
    if edge != "ours":
        bench.gate = OtherMakersDevice()
    bench.contactor_opens = bench.plant.mains = False
    bench.run(draw.uniform(5, 60))
    bench.plant.jar("a", draw.randint(1, bench.jars)).shorted_cells = 1
    assert_load_is_never_called_off(bench, draw.uniform(20, 90))
    assert bench.alarm("disconnect_failed").severity is Severity.CRITICAL
    bench.contactor_opens = True
    bench.run(15)
    assert bench.state.supply is Supply.DISCONNECTED
    assert bench.alarm("load_disconnected")
    assert not bench.alarm("disconnect_failed")


def slow_device(draw):
    """A bench whose frames come every 15 to 60 s, and have done so for a few minutes."""
    bench = DrawnBench(draw, jars=(1, 10), rate_c=draw.uniform(0.2, 0.8))
    every_s = draw.randint(15, 60)
    bench.gate = OtherMakersDevice()
    bench.publish = lambda frame: (
        None
        if frame.seq % every_s
        else frame.model_copy(update={"boot_id": "slow", "seq": frame.seq // every_s})
    )
    bench.run(5 * every_s)
    return bench, every_s


def statuses(bench, nut, duration_s):
    """Each status that a NUT client reads in this time."""
    seen = set()
    for _ in range(round(duration_s)):
        bench.step()
        seen.add(nut.status)
    return seen


@pytest.mark.failure(40)
@draws(4)
def test_a_slow_device_is_never_stale_in_an_outage_and_an_alarm_names_the_setting(draw):
    bench, every_s = slow_device(draw)
    nut = NutClient(bench)
    bench.plant.mains = False
    bench.run(every_s)
    assert statuses(bench, nut, draw.uniform(200, 400)) == {"OB DISCHRG"}
    assert "stale_after_s" in bench.alarm("slow_frames").message
    assert not {"stale", "offline"} & bench.alarms
    assert bench.load_was_kept


@pytest.mark.failure(40)
@draws(2)
def test_a_slow_device_is_not_stale_after_the_controller_restarts_in_an_outage(draw):
    bench, every_s = slow_device(draw)
    bench.plant.mains = False
    bench.run(draw.uniform(1, 3) * every_s)
    bench.restart_controller()
    nut = NutClient(bench)
    bench.run_until(lambda: nut.status, every_s)
    assert statuses(bench, nut, 3 * every_s) == {"OB DISCHRG"}


@pytest.mark.failure(40)
@draws(1)
def test_a_slow_device_that_falls_silent_does_become_stale(draw):
    bench, every_s = slow_device(draw)
    nut = NutClient(bench)
    bench.run(every_s)
    bench.linked = False
    assert every_s < bench.run_until(lambda: nut.status is None, 3 * every_s)
    bench.run(2)
    assert bench.alarm("stale")
