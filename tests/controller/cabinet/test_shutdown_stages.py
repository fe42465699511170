"""Shutdown stages on a simulated cabinet, in virtual time. No packet is sent here."""

import pytest

from jarwatch_controller.battery.shutdown_stages import WAKE_FOR_S, Situation, Stages, step
from jarwatch_controller.integrations.notify.digest import notice_of
from jarwatch_schemas.site.integrations import NutUser
from tests.support.bank import Loop, bank_spec
from tests.support.bench import EPOCH, Bench
from tests.support.frames import make_spec
from tests.support.ups_bench import UpsBench


def user(**limits):
    return NutUser(password={"env": "UNUSED"}, **limits)


def with_stages(spec, **stages):
    users = {name: user(**limits) for name, limits in stages.items()}
    return spec.model_copy(update={"shutdown_stages": users})


def staged(**stages):
    bench = Bench(with_stages(make_spec(charge_mode="four_state"), **stages), load_w=1000)
    bench.run(3)
    return bench


def phase(bench, name="lab"):
    return bench.state.shutdown_stages[name].phase


def until(bench, wanted, name="lab", limit_s=7200, dt_s=2):
    return bench.run_until(lambda: phase(bench, name) == wanted, limit_s, dt_s)


class Frames:
    """The decision alone, with figures that are given by hand."""

    def __init__(self, **limits):
        self.stages, self._users = Stages(), {"lab": user(**limits)}
        self._cabinet = make_spec().settings

    def hold(self, seconds, dt_s=1, **shown):
        for _ in range(seconds // dt_s):
            now = Situation(self.stages.time_s + dt_s, dt_s, EPOCH, **shown)
            self.stages = step(self.stages, now, self._users, self._cabinet)
        return self.stages.users["lab"].phase


@pytest.mark.parametrize(
    ("limits", "short_of_it", "at_it"),
    [
        ({"shutdown_at_pct": 50}, {"soc_pct": 50.1}, {"soc_pct": 50}),
        ({"shutdown_lead_s": 600}, {"runtime_s": 605}, {"runtime_s": 604}),
    ],
)
def test_a_low_figure_must_be_known_and_last_and_be_in_an_outage(limits, short_of_it, at_it):
    frames = Frames(**limits)
    assert frames.hold(60, outage=False, **at_it) == "running"
    assert frames.hold(60, outage=None, **at_it) == "running"
    assert frames.hold(60, outage=True) == "running"
    assert frames.hold(3, outage=True, **at_it) == "running"
    assert frames.hold(60, outage=True, **short_of_it) == "running"
    assert frames.hold(4, outage=True, **at_it) == "signalled"
    assert frames.hold(60, outage=True, soc_pct=90, runtime_s=9000) == "signalled"


@pytest.mark.parametrize("dt_s", [1, 20])
def test_each_outage_is_timed_from_its_own_start(dt_s):
    frames = Frames(shutdown_after_s=100)
    assert frames.hold(100, dt_s, outage=True) == "running"
    frames.hold(1, outage=False)
    assert frames.hold(100, dt_s, outage=True) == "running"
    assert frames.hold(dt_s, dt_s, outage=True) == "signalled"


def test_a_frame_that_does_not_show_the_power_source_stops_and_wakes_nobody():
    frames = Frames(shutdown_after_s=100)
    frames.hold(50, outage=True)
    assert frames.hold(200, outage=None) == "running"
    assert frames.hold(1, outage=True) == "signalled"
    assert frames.hold(600, outage=None, charged=True) == "signalled"


def test_after_a_long_gap_an_outage_is_a_new_one():
    frames = Frames(shutdown_after_s=100)
    frames.hold(50, outage=True)
    assert frames.hold(900, 900, outage=True) == "running"


@pytest.mark.parametrize(
    ("limits", "too_little", "enough"),
    [
        ({}, {"soc_pct": 79}, {"soc_pct": 80}),
        ({"wake_at_pct": 30}, {"soc_pct": 29}, {"soc_pct": 30}),
        ({"shutdown_at_pct": 85}, {"soc_pct": 94}, {"soc_pct": 95}),
        ({"shutdown_at_pct": 99}, {"soc_pct": 100}, {"charged": True}),
        ({}, {}, {"charged": True}),
        (
            {"shutdown_lead_s": 600},
            {"soc_pct": 90, "runtime_s": 899},
            {"soc_pct": 90, "runtime_s": 900},
        ),
    ],
)
def test_servers_are_woken_only_well_above_their_own_limits(limits, too_little, enough):
    frames = Frames(shutdown_after_s=0, **limits)
    frames.hold(1, outage=True)
    assert frames.hold(600, outage=False, **too_little) == "waiting"
    assert frames.hold(1, outage=False, **enough) == "waking"


def test_waking_waits_for_the_halt_and_for_steady_mains_and_is_done_again_if_mains_fails():
    frames = Frames(shutdown_after_s=10)
    frames.hold(11, outage=True)
    assert frames.hold(119, outage=False, charged=True) == "waiting"
    assert frames.hold(1, outage=False, charged=True) == "waking"
    assert frames.hold(5, outage=True) == "waiting"
    assert frames.hold(30, outage=False, charged=True) == "waiting"
    assert frames.hold(int(WAKE_FOR_S), outage=False, charged=True) == "waking"
    assert frames.hold(2, outage=False, charged=True) == "running"


def test_a_battery_that_never_recovers_does_not_keep_servers_off():
    frames = Frames(shutdown_after_s=0)
    frames.hold(1, outage=True)
    assert frames.hold(4 * 3600, 60, outage=False, soc_pct=20) == "waiting"
    assert frames.hold(60, 60, outage=False, soc_pct=20) == "waking"


@pytest.mark.slow
def test_three_stages_stop_in_turn_and_the_runtime_follows_the_shed_load():
    bench = staged(
        lab={"shutdown_after_s": 100}, mail={"shutdown_at_pct": 70}, db={"shutdown_lead_s": 600}
    )
    bench.plant.mains = False
    assert until(bench, "signalled") == pytest.approx(102, abs=2)
    before_s = bench.state.runtime_s
    bench.plant.load_w = 500
    bench.run(20, 2)
    assert bench.state.runtime_s > 2 * before_s
    until(bench, "signalled", "mail")
    assert bench.state.soc_pct == pytest.approx(70, abs=1)
    assert phase(bench, "db") == "running"
    until(bench, "signalled", "db", dt_s=4)
    assert (bench.state.supply, bench.orders) == ("on", [])
    assert 600 <= bench.run_until(lambda: "jar_at_cutoff" in bench.alarms, 7200, 4) < 1200
    stages = [e.detail["stage"] for e in bench.events if e.kind == "shutdown_stage"]
    assert stages == ["lab", "mail", "db"]


def test_a_long_warning_time_does_not_wait_for_the_gauges_low_bound():
    bench = staged(lab={"shutdown_lead_s": 86_400})
    bench.plant.load_w, bench.plant.mains = 100, False
    assert until(bench, "signalled") == pytest.approx(36, abs=2)
    assert bench.state.runtime_low_s is None


def test_the_runtime_on_mains_is_for_the_whole_load_and_not_the_shed_one():
    bench = staged(lab={"shutdown_after_s": 60})
    bench.plant.mains = False
    until(bench, "signalled")
    bench.run(10, 2)
    bench.plant.load_w = 400
    bench.run(60, 2)
    bench.restart_controller()
    bench.run(60, 2)
    bench.plant.mains = True
    bench.run(10, 2)
    assert bench.cabinet.logic.monitor.latest.estimate.load_w == pytest.approx(1000, rel=0.05)


@pytest.mark.slow
def test_a_battery_test_stops_nobody_and_an_outage_in_it_is_timed_from_its_start():
    bench = staged(
        lab={"shutdown_after_s": 30}, mail={"shutdown_at_pct": 99}, db={"shutdown_lead_s": 9000}
    )
    bench.run_until(lambda: bench.command("battery_test", duration_s=300).ok, 86_400, dt_s=60)
    bench.run(120, 2)
    assert bench.state.testing
    assert bench.state.soc_pct < 99
    assert bench.codes("shutdown_stage") == []
    bench.plant.mains = False
    assert until(bench, "signalled") == pytest.approx(32, abs=2)


def test_silence_in_an_outage_stops_nobody():
    bench = staged(lab={"shutdown_after_s": 30})
    bench.plant.mains = False
    bench.run(10)
    bench.linked = False
    bench.run(60, 2)
    bench.plant.mains = bench.linked = True
    bench.run(10)
    assert bench.codes("shutdown_stage") == []


def test_a_restart_in_any_phase_loses_and_repeats_nothing():
    bench = staged(lab={"shutdown_after_s": 100, "wake_at_pct": 50})
    bench.plant.mains = False
    bench.run(50, 2)
    bench.restart_controller()
    assert until(bench, "signalled") == pytest.approx(52, abs=2)
    for wanted in ("signalled", "waiting", "waking", "running"):
        until(bench, wanted, dt_s=5)
        bench.restart_controller()
        bench.run(2)
        assert phase(bench) == wanted
        bench.plant.mains = True
    assert bench.codes("shutdown_stage") == ["shutdown", "wake"]


def test_the_notice_of_a_stage_ends_when_it_is_woken():
    bench = staged(lab={"shutdown_after_s": 0})
    bench.plant.mains = False
    bench.run(2)
    bench.plant.mains = True
    until(bench, "waking", dt_s=10)
    stop, wake = (notice_of("ups1", e) for e in bench.events if e.kind == "shutdown_stage")
    assert (stop.subject, stop.over, wake.over) == (wake.subject, False, True)
    assert stop.severity == wake.severity == "warning"


def test_a_stage_stops_with_the_whole_cabinet_and_is_not_woken_while_a_command_holds_it_off():
    bench = staged(lab={"shutdown_after_s": 3000, "wake_at_pct": 0})
    bench.command("shutdown")
    bench.run(600, 5)
    assert bench.state.shutdown_stages["lab"].reason == "the whole cabinet shuts down"
    assert phase(bench) == "signalled"
    bench.command("restore")
    until(bench, "waking")
    assert bench.state.supply == "on"
    assert bench.codes("shutdown_stage") == ["shutdown", "wake"]


def test_a_cabinet_that_only_its_ups_measures_has_stages():
    bench = UpsBench()
    bench.spec = with_stages(bench.spec, lab={"shutdown_after_s": 60})
    bench.restart_controller()
    bench.plant.mains = False
    assert until(bench, "signalled") < 70
    bench.plant.mains = True
    assert until(bench, "waking", dt_s=5) >= 120


def test_a_switched_bank_has_stages():
    rig = Loop(with_stages(bank_spec(), lab={"shutdown_after_s": 5, "wake_at_pct": 10}))
    rig.run(10)
    assert phase(rig) == "running"
    rig.plant.mains = False
    rig.run(8)
    assert phase(rig) == "signalled"
    rig.plant.mains = True
    rig.run_until(lambda: phase(rig) == "waking", dt_s=5)
